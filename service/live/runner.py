"""Runs one sensor off the event loop: gives it its requests, records the results, and tells the outputs."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING, NamedTuple

from estimators import Frame
from service.config.plan import SensorPlan
from service.live import plant_results
from service.live.backlog import Backlog
from service.live.recovery import RecoverableSensor
from service.live.workers import WORKERS
from service.sensing.entries import Acceptance, Backfill, Entry, LabResult, Withdrawal
from service.sensing.sensor import Sensor
from service.sensing.updates import Alarm, LabRecord, Row, Update
from service.store import Conflict, Store, StoreError
from service.store.journal import Request

if TYPE_CHECKING:
    from estimators.errors.budget import Share
    from estimators.timeline import Past
    from estimators.tracker import Track

log = logging.getLogger(__name__)

_FAILURES_BEFORE_STARTING_AFRESH = 3
_ALARM_PATIENCE_SECONDS, _COPY_PATIENCE_SECONDS, _HANDOVER_PATIENCE_SECONDS = 2.0, 20.0, 600.0


class HandledEntry(NamedTuple):
    """An entry, what came of it, and the seconds that the sensor took. `before` was then the estimate."""

    entry: Entry
    update: Update
    seconds: float
    before: Row | None


class Runner:
    """`current`, `alarms`, `time`, `running`, `situation`, `failure` and the counts are for any thread.

    `observers` are called on a worker's thread after each entry, one at a time, and must be quick.
    """

    def __init__(self, plan: SensorPlan, store: Store) -> None:
        self.plan = plan
        self.observers: list[Callable[[Runner, HandledEntry], None]] = []
        self.failure, self.errors, self.revisions = "", 0, 0
        self._store = store
        self._recoverable = RecoverableSensor(plan, store)
        self.quantities, self.change_at_start = self.sensor.quantities, self._recoverable.change
        self._failures_in_a_row = self._skipped_said = 0
        self._backlog = Backlog(self._process, self._recoverable.close)
        self._budgets: dict[str, Future[list[Share] | None]] = {}
        self._in_order = threading.Lock()
        self.current: Row | None = None
        self._successor: Runner | None = None
        self.alarms: tuple[Alarm, ...] = ()
        self._refresh_status()

    @property
    def sensor(self) -> Sensor:
        return self._recoverable.sensor

    @property
    def backlog(self) -> int:
        return len(self._backlog)

    @property
    def skipped(self) -> int:
        """The frames that were dropped because the sensor could not keep up."""
        return self._backlog.skipped

    @property
    def confirmed(self) -> int:
        """How many of the waiting requests were confirmed to a user."""
        return self._backlog.confirmed

    def start(self) -> None:
        self._backlog.start()

    def submit(self, request: Request) -> Future[None]:
        """The future is done once the entry has been dealt with. It never fails."""
        return self._backlog.put(request)

    def enter(self, change: Callable[[], Sequence[Request]]) -> list[Future[None]]:
        """Make a change in the store and submit its requests, so that no withdrawal overtakes its result."""
        with self._in_order:
            if not self._successor:
                return [self.submit(request) for request in change()]
        return self._successor.enter(change)

    def succeeded_by(self, plan: SensorPlan) -> "Runner":
        """Finishes what it was given, and hands its stored state to a runner that has yet to start."""
        with self._in_order:
            self.stop()
            self.join(None)
            self._store.recorder.settle(plan.name, _HANDOVER_PATIENCE_SECONDS)
            self._successor = Runner(plan, self._store)
        return self._successor

    def budget(self, variable: str) -> "Future[list[Share] | None]":
        """Worked out between entries, as it uses the sensor's buffers. The future never fails.

        It is kept until the next entry, so that no number of clients can keep the sensor from its frames.
        """
        fresh: Future[list[Share] | None] = Future()
        fresh.set_running_or_notify_cancel()
        if (answer := self._budgets.setdefault(variable, fresh)) is fresh:
            self._backlog.put_query(lambda: fresh.set_result(self._budget(variable)))
        return answer

    def recent(self) -> "Past[Track]":
        """A copy of the timeline, taken between entries. Call it from another thread."""
        copy: Future[Past[Track]] = Future()
        self._backlog.put_query(lambda: copy.set_result(self.sensor.timeline.past.copy()))
        return copy.result(_COPY_PATIENCE_SECONDS)

    def stop(self) -> None:
        self._backlog.end()

    def join(self, timeout: float | None) -> None:
        self._backlog.join(timeout)

    def _process(self, request: Request) -> None:
        try:
            for admitted in self._admit(request):
                self._handle(admitted)
        except Exception as error:
            self._fail(error)
        self._budgets = {}

    def _budget(self, variable: str) -> "list[Share] | None":
        try:
            return self.sensor.budget(variable)
        except Exception as error:
            # The estimates are none the worse for it, and go on.
            self.errors += 1
            log.error("%s: its error budget failed: %r", self.plan.name, error, exc_info=self.errors < 3)
            return None

    def _admit(self, request: Request) -> list[Request]:
        entry = request.entry
        # A sensor that has started afresh does not know what was published before.
        if isinstance(entry, Frame):
            return [request] if entry.time > self.time else []
        if isinstance(entry, Backfill) and self.sensor.timeline.now < self.time:
            return []
        # With no ticket, it is from the plant.
        if not isinstance(entry, LabResult | Withdrawal) or request.ticket is not None:
            return [request]
        try:
            return plant_results.enter(self._store, self.plan.name, entry)
        except Conflict as error:
            log.warning("%s: a lab result from the plant is ignored: %s", self.plan.name, error)
            return []
        except StoreError:
            if isinstance(entry, Withdrawal) or entry.note == plant_results.CORRECTION:
                return [request]
            return [] if entry.id in self.sensor.memory.lab or self._is_stored(entry) else [request]

    def _is_stored(self, result: LabResult) -> bool:
        try:
            return self._store.lab.find(self.plan.name, result.id) is not None
        except StoreError:
            return False

    def _handle(self, request: Request) -> None:
        entry = request.entry
        began, began_working = time.perf_counter(), time.thread_time()
        try:
            update = self.sensor.handle(entry)
        except Exception as error:
            return self._recover(request, error)
        work = time.thread_time() - began_working
        handled = HandledEntry(entry, update, time.perf_counter() - began, self.current)
        if isinstance(entry, Acceptance) and entry.id not in self.sensor.memory.lab:
            self._accept_too_late(entry.id, update)
        self._recoverable.record(request, update, work)
        if update.alarms:
            # Nobody is told of an alarm that a crash could still make us raise a second time.
            WORKERS.step_aside()
            self._store.recorder.settle(self.plan.name, _ALARM_PATIENCE_SECONDS)
        self._refresh_status()
        if isinstance(entry, Frame):
            self.failure, self._failures_in_a_row = "", 0
        if (skipped := self.skipped) > self._skipped_said:
            log.warning("%s: it cannot keep up, and has skipped %d frames.", self.plan.name, skipped)
            self._skipped_said = skipped
        self.revisions += any(row is not update.published for row in update.revised)
        self._notify(handled)

    def _accept_too_late(self, result_id: str, update: Update) -> None:
        """The sensor has forgotten the result, by its age or by starting afresh. Only the store has it."""
        with contextlib.suppress(StoreError):
            if (record := self._store.lab.find(self.plan.name, result_id)) and record.status == "suspect":
                reason = "it was accepted when the sensor could no longer go back to its sample"
                update.lab[result_id] = record._replace(status="too_old", reason=reason)

    def _recover(self, request: Request, error: Exception) -> None:
        """The sensor may be half-updated, so it goes back to before the entry, and does without that."""
        entry, update, before = request.entry, Update(), self.alarms
        self._failures_in_a_row += isinstance(entry, Frame)
        self._fail(error, of_frame=isinstance(entry, Frame))
        if isinstance(entry, LabResult):
            update.lab[entry.id] = LabRecord(entry, "too_old", f"the sensor failed on it: {error!r}")
        self._recoverable.discard(request, update)
        if self._failures_in_a_row == _FAILURES_BEFORE_STARTING_AFRESH:
            if self.sensor.timeline.head:
                log.warning("%s: it keeps failing, so it starts afresh. Its history is kept.", self.plan.name)
            self._recoverable.start_afresh()
            self._failures_in_a_row = 0
        else:
            self._recoverable.roll_back()
        self._refresh_status()
        cleared = [a._replace(cleared_at=max(self.time, a.raised_at)) for a in before if a not in self.alarms]
        self._notify(
            HandledEntry(entry, Update(lab=update.lab, alarms={a.id: a for a in cleared}), 0.0, self.current)
        )

    def _fail(self, error: Exception, of_frame: bool = True) -> None:
        self.errors += 1
        if not self.failure:
            log.error("%s: an entry could not be handled", self.plan.name, exc_info=error)
        if of_frame:
            self.failure = str(error) or type(error).__name__

    def _refresh_status(self) -> None:
        memory, waiting = self.sensor.memory, self._recoverable.waiting
        self.current = memory.current or self.current
        self.alarms, self.time = self.sensor.alarms, self._recoverable.time
        self.running = bool(memory.past.frames.last and memory.past.frames.last.running)
        self.situation = self.sensor.situation
        while waiting:
            self.submit(waiting.pop(0))

    def _notify(self, handled: HandledEntry) -> None:
        for observer in self.observers:
            try:
                observer(self, handled)
            except Exception as error:
                # One output's fault must not keep the news from the others.
                self.errors += 1
                log.error("%s: an output failed: %r", self.plan.name, error, exc_info=self.errors < 3)
