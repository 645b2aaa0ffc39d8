"""Forecasts and smoothing, on threads of their own, so that no number of requests holds up an estimate."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

from estimators import Frame
from estimators.forecasting import Moves, probability_inside
from estimators.tracker import Tracker
from service.live.runner import HandledEntry, Runner
from service.sensing.outlook import Kind, Outlook, bands_of, look_ahead
from service.sensing.updates import Row

log = logging.getLogger(__name__)
T = TypeVar("T")

MOST_WAITING = 8
# A standing forecast is kept up in the background, for the metrics and the OPC UA results.
_STANDING_STEPS, _RENEWALS_PER_HORIZON = 40, 60
_STALE_SHARE_OF_HORIZON = 0.25
# Its thread sleeps this many seconds for each second of work.
_REST_PER_WORK = 4


class Busy(RuntimeError):
    """Too many requests are waiting."""


class NotRunning(RuntimeError):
    """There is no estimate to go on from."""


class Standing(NamedTuple):
    """The standing forecast for one limit or target.

    probability               of being inside it now
    earliest, likely, latest  the seconds until `event`, "enter" or "leave". None if beyond the horizon
    """

    variable: str
    kind: Kind
    probability: float
    event: str
    earliest: float | None = None
    likely: float | None = None
    latest: float | None = None


class _Worker:
    """One thread, with a tracker of its own for each sensor."""

    def __init__(self, name: str) -> None:
        self.pool = ThreadPoolExecutor(1, name)
        self._trackers: WeakKeyDictionary[Runner, Tracker] = WeakKeyDictionary()
        self._slots = threading.Semaphore(MOST_WAITING)

    def tracker(self, runner: Runner) -> Tracker:
        if runner not in self._trackers:
            self._trackers[runner] = runner.sensor.tracker.twin()
        return self._trackers[runner]

    def submit(self, runner: Runner, work: Callable[[Tracker], T]) -> Future[T]:
        if not self._slots.acquire(blocking=False):
            raise Busy(f"{MOST_WAITING} such requests are waiting already. Try again.")
        future = self.pool.submit(lambda: work(self.tracker(runner)))
        future.add_done_callback(lambda _: self._slots.release())
        return future


class Analyses:
    def __init__(self) -> None:
        self.looking_back, self._looking_ahead = _Worker("smoothing"), _Worker("forecasts")
        self._background, self._closed = _Worker("standing forecasts"), threading.Event()
        self._standing: dict[str, tuple[Outlook, str]] = {}
        self._renewing: set[str] = set()

    def watch(self, runner: Runner) -> None:
        """Keeps up a standing forecast for a sensor that has limits or targets."""
        self.forget(runner)
        if runner.plan.banded:
            runner.observers.append(self._observe)

    def forget(self, runner: Runner) -> None:
        self._standing.pop(runner.plan.name, None)

    def close(self) -> None:
        self._closed.set()
        for worker in self.looking_back, self._looking_ahead, self._background:
            worker.pool.shutdown(wait=False, cancel_futures=True)

    def forecast(self, runner: Runner, horizon: float, moves: Moves) -> Future[Outlook]:
        """`horizon` is in seconds. Raises Busy; the future raises NotRunning if there is no estimate."""
        return self._looking_ahead.submit(runner, lambda tracker: _outlook(runner, tracker, horizon, moves))

    def standing(self, runner: Runner, row: Row | None) -> list[Standing]:
        """For the present `row`. Empty if that is not fit to use."""
        if not (row and row.quality != "bad" and runner.situation):
            return []
        plan, grade, found = runner.plan, runner.situation[1].grade, []
        names = [q.name for q in runner.quantities]
        outlook, made_for = self._standing.get(plan.name, (None, ""))
        age = row.estimate.time - outlook.estimates[0].time if outlook else 0.0
        fresh = (
            outlook.prospects
            if outlook and made_for == grade and age <= _STALE_SHARE_OF_HORIZON * plan.horizon
            else []
        )
        crossings: dict[tuple[str, str, str], tuple[float | None, ...]] = {
            (each.variable, each.kind, each.crossing.event): each.crossing[-3:] for each in fresh
        }
        for name, kind, band in bands_of(plan, grade):
            column = names.index(name)
            event = "leave" if band.low <= row.estimate.value[column] <= band.high else "enter"
            times = (x and max(x - age, 0.0) for x in crossings.get((name, kind, event), ()))
            inside = probability_inside(row.estimate, column, band.low, band.high)
            found.append(Standing(name, kind, inside, event, *times))
        return found

    def _observe(self, runner: Runner, handled: HandledEntry) -> None:
        name = runner.plan.name
        if (
            not (runner.situation and handled.update.revised)
            or name in self._renewing
            or self._closed.is_set()
        ):
            return
        (outlook, grade), frame = self._standing.get(name, (None, "")), runner.situation[1]
        due = (
            not outlook
            or frame.time >= outlook.estimates[0].time + runner.plan.horizon / _RENEWALS_PER_HORIZON
        )
        if due or grade != frame.grade or not isinstance(handled.entry, Frame):
            self._renewing.add(name)
            self._background.pool.submit(self._renew, runner)

    def _renew(self, runner: Runner) -> None:
        name, began = runner.plan.name, time.thread_time()
        self._renewing.discard(name)
        try:
            if situation := runner.situation:
                tracker = self._background.tracker(runner)
                outlook = look_ahead(
                    runner.plan, tracker, *situation, runner.plan.horizon, most_steps=_STANDING_STEPS
                )
                self._standing[name] = outlook, situation[1].grade
        except Exception as error:
            runner.errors += 1
            log.error("%s: its forecast failed: %r", name, error, exc_info=runner.errors < 3)
        self._closed.wait(_REST_PER_WORK * (time.thread_time() - began))


def _outlook(runner: Runner, tracker: Tracker, horizon: float, moves: Moves) -> Outlook:
    if not (situation := runner.situation):
        raise NotRunning
    return look_ahead(runner.plan, tracker, *situation, horizon, moves)
