"""The sensors of one configuration, with their store and their plants. Outputs see only this."""

import contextlib
import functools
import itertools
import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from service.config.loading import Configuration
from service.config.plan import SensorPlan
from service.live.analyses import Analyses
from service.live.event_log import log_events, log_start
from service.live.feed import Feed
from service.live.flags import OUT_OF_DATE, flags_of
from service.live.housekeeping import ClockWatchdog, Housekeeping
from service.live.record import RunningRecord
from service.live.runner import HandledEntry, Runner
from service.live.supervisor import Supervisor
from service.sensing.entries import Acceptance, LabResult, LinkChange, Withdrawal, WriteChange
from service.sensing.laboratory import for_shadow
from service.sensing.updates import Row
from service.sources.opcua import open_plant
from service.sources.source import Source
from service.store import Store, StoreError
from service.store.audit import Actor, Audit
from service.store.journal import Request
from service.times import span

log = logging.getLogger(__name__)

_STOP_SECONDS = 5.0
# An estimate is out of date after this many intervals, plus the seconds that delivery may take.
_FRESH_INTERVALS, _FRESH_SECONDS = 3, 5.0


class Site:
    """Building one reads the store and may compile models, so do it off the event loop."""

    def __init__(self, configuration: Configuration) -> None:
        self.configuration = configuration
        self.store = _open_store(configuration)
        self.supervisor, self.analyses = Supervisor(), Analyses()
        # Other threads iterate over these dicts, so each is replaced and never changed in place.
        self.runners: dict[str, Runner] = {}
        self.records: dict[str, RunningRecord] = {}
        self._feed_of: dict[str, Feed] = {}
        self._clocks: dict[Source, ClockWatchdog] = {}
        self.on_new_runner: list[Callable[[Runner], object]] = []
        by_plant: dict[str, list[Runner]] = defaultdict(list)
        try:
            for plan in configuration.sensors.values():
                by_plant[configuration.plant_of(plan)].append(self.make_runner(plan))
            with contextlib.suppress(StoreError):
                self.store.alarms.clear_all_but(configuration.sensors)
                self._audit_changes(itertools.chain(*by_plant.values()))
            for plant, runners in by_plant.items():
                self.attach(open_feed(configuration, plant, runners), runners)
        except BaseException:
            self.store.close()
            raise
        self.runners = {name: self.runners[name] for name in configuration.sensors}
        self._housekeeping = Housekeeping(
            self.store, configuration.settings.store, lambda: self._clocks.values()
        )

    def _audit_changes(self, runners: Iterable[Runner]) -> None:
        """Those made while the service was stopped. The old settings are not stored, so no key is named."""
        if changes := {each.plan.name: each.change_at_start for each in runners if each.change_at_start}:
            with self.store.database.writing() as db:
                for name, detail in changes.items():
                    Audit.note(db, name, "reloaded", "configuration", detail, Actor("start"))

    @property
    def feeds(self) -> dict[str, Feed]:
        """By plant. A reload can give a plant several feeds. This then has one that is down, if any is."""
        feeds = sorted(dict.fromkeys(self._feed_of.values()), key=lambda each: not each.link.connected)
        return {feed.name: feed for feed in feeds}

    def feed_of(self, sensor: str) -> Feed:
        return self._feed_of[sensor]

    def make_runner(self, plan: SensorPlan) -> Runner:
        """A runner that goes on from the one of that name, or from the store. `attach` installs it."""
        log_start(plan)
        old = self.runners.get(plan.name)
        runner = old.succeeded_by(plan) if old else Runner(plan, self.store)
        runner.observers += [log_events, self._pass_to_shadows]
        self.analyses.watch(runner)
        self._clear_orphans(runner)
        return runner

    def attach(self, feed: Feed, runners: Sequence[Runner]) -> None:
        """Makes the runners known to the outputs, in place of any with the same names."""
        self._feed_of = self._feed_of | {each.plan.name: feed for each in runners}
        self.records = self.records | {each.plan.name: RunningRecord(each, self.store) for each in runners}
        self.runners = self.runners | {each.plan.name: each for each in runners}
        clocks = self._clocks
        if feed.link.clock_tag and feed.link not in clocks:
            slowest = max(each.plan.settings.interval for each in runners)
            clocks = clocks | {feed.link: ClockWatchdog(feed.link.now, slowest)}
        links = {each.link for each in self._feed_of.values()}
        self._clocks = {link: clock for link, clock in clocks.items() if link in links}
        for listener, runner in itertools.product(self.on_new_runner, runners):
            listener(runner)

    def remove(self, sensor: str) -> None:
        runner = self.runners[sensor]
        self.runners = {name: each for name, each in self.runners.items() if name != sensor}
        runner.stop()
        runner.join(_STOP_SECONDS)
        self.analyses.forget(runner)
        self._feed_of = {name: each for name, each in self._feed_of.items() if name != sensor}
        self.store.recorder.settle(sensor)
        with contextlib.suppress(StoreError):
            self.store.alarms.clear_all_but(self.configuration.sensors)

    def shadows_of(self, sensor: str) -> list[Runner]:
        return [each for each in self.runners.values() if each.plan.settings.shadow_of == sensor]

    def _pass_to_shadows(self, runner: Runner, handled: HandledEntry) -> None:
        if isinstance(entry := handled.entry, LabResult | Withdrawal | Acceptance):
            for shadow in self.shadows_of(runner.plan.name):
                if own := for_shadow(entry, runner.plan, shadow.plan):
                    shadow.enter(functools.partial(list, [Request(own)]))

    def _clear_orphans(self, runner: Runner) -> None:
        """Clears the alarms of a plant or a write-back that is no longer configured."""
        for alarm in runner.alarms:
            if alarm.kind == "link_down" and alarm.subject != self.configuration.plant_of(runner.plan):
                runner.submit(Request(LinkChange(runner.time, alarm.subject)))
            if alarm.kind == "write_failed" and not runner.plan.settings.write_back:
                runner.submit(Request(WriteChange(runner.time)))

    def start(self) -> None:
        self._housekeeping.start()
        for runner in self.runners.values():
            runner.start()

    def close(self) -> None:
        self._housekeeping.stop()
        self.analyses.close()
        for runner in self.runners.values():
            runner.stop()
        deadline = time.monotonic() + _STOP_SECONDS
        for runner in self.runners.values():
            runner.join(max(0.0, deadline - time.monotonic()))
        self.store.close()

    def link(self, sensor: str) -> Source:
        return self._feed_of[sensor].link

    def now(self, sensor: str) -> float | None:
        """The time at the sensor's plant, if that is known."""
        return self.link(sensor).now()

    def best_time(self, sensor: str) -> float:
        """The plant's time, for dating a user's action. If that is unknown, the last frame's or our own."""
        if sensor not in self.runners:
            return time.time()
        if (now := self.now(sensor)) is not None:
            return now
        return last if math.isfinite(last := self.runners[sensor].time) else time.time()

    def current(self, sensor: str) -> Row | None:
        """The sensor's latest estimate, as `bad` if it is out of date. None before the first."""
        runner = self.runners[sensor]
        # The runner sets `current` before `time`. Read in reverse, a frame newer than the row has no row.
        last_frame, row = runner.time, runner.current
        if row and (reason := self._out_of_date(runner, row, last_frame)):
            flags = OUT_OF_DATE, *flags_of(row)
            return row._replace(quality="bad", reasons=(reason, *row.reasons), flags=flags)
        return row

    def why_no_estimate(self, sensor: str) -> str:
        runner, link = self.runners[sensor], self.link(sensor)
        if not link.connected:
            return f"No estimate yet. The link to {link.name} is down: {link.reason}."
        if runner.failure:
            return f"No estimate yet. The sensor has stopped working: {runner.failure}."
        plan = runner.plan
        awaited = ["a batch to begin"] if plan.batch else ["the plant to run"] if plan.running else []
        awaited += sorted(plan.setup.sources)
        return f"No estimate yet. Waiting for {' and '.join(awaited) or 'the first frame'}."

    def _out_of_date(self, runner: Runner, row: Row, last_frame: float) -> str:
        link, interval = self.link(runner.plan.name), runner.plan.settings.interval
        if runner.failure:
            return f"The sensor has stopped working: {runner.failure}."
        if link.connected and link.reason:
            return f"Estimates have stopped: {link.reason}."
        if runner.plan.batch and last_frame > row.estimate.time:
            return "No batch is running. These are the values at the end of the last one."
        if runner.plan.running and last_frame > row.estimate.time:
            return "The plant stands still. These are the values from before it stopped."
        watermark = link.watermark()
        if watermark is None or (link.clock_tag and not link.connected):
            return f"The plant's time is not known, so this may be old: {link.reason or 'no clock yet'}."
        if (clock := self._clocks.get(link)) and (standstill := clock.standstill):
            return f"The plant's clock has stood still for {span(round(standstill))}, so this may be old."
        age = watermark - row.estimate.time
        if age > _FRESH_INTERVALS * interval + _FRESH_SECONDS:
            return f"This estimate is {span(age)} old."
        if age < -_FRESH_INTERVALS * interval - _FRESH_SECONDS:
            return (
                f"The plant's clock is {span(-age)} behind this estimate. Estimates go on when it catches up."
            )
        return ""


def open_feed(configuration: Configuration, plant: str, runners: list[Runner]) -> Feed:
    settings = configuration.settings.plants[plant]
    connect = functools.partial(open_plant, configuration, plant)
    return Feed(plant, runners, connect, settings.backfill, exact=bool(settings.clock))


def _open_store(configuration: Configuration) -> Store:
    settings, folder, running = configuration.settings, configuration.folder, configuration.sensors
    path = configuration.store_file
    log.info("Store: %s%s", path, "" if path.exists() else " (new)")
    if not path.exists() and (earlier := settings.store.files_of(folder, running)):
        log.warning(
            "These sensors start with no history. To go on from %s instead, stop and name it with --store.",
            " or ".join(map(str, earlier)),
        )
    return Store(path)
