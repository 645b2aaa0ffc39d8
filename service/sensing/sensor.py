"""One soft sensor. A frame is screened, goes through the timeline, gets its quality, and moves the alarms.

Each part keeps what it must remember in its own field of the sensor's `Memory`.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from estimators import Frame
from estimators.checkpoint import storable
from estimators.delays import reading_delays
from estimators.errors.budget import Share, error_budget
from estimators.errors.learning import NoiseLevel
from estimators.timeline import Past, Timeline
from estimators.tracker import Track, Tracker
from estimators.values import Fault
from service.config.plan import SensorPlan
from service.sensing.alarms import ActiveAlarms
from service.sensing.carrying import Carrier, MemoryLayout
from service.sensing.changes import ChangeAlarms
from service.sensing.early_warning import EarlyWarnings
from service.sensing.entries import (
    Acceptance,
    Backfill,
    Entry,
    LabResult,
    LateReading,
    LinkChange,
    SourceFlags,
    Withdrawal,
    WriteChange,
)
from service.sensing.faults import TagFaultAlarms, TagFaults
from service.sensing.flags import Reason
from service.sensing.flatline import FlatlineDetector, FlatlineStats, PastFlatline
from service.sensing.laboratory import Laboratory
from service.sensing.late_join import BatchStarts, LateJoins
from service.sensing.limits import LimitAlarms
from service.sensing.quality import Assessor
from service.sensing.screening import LastGoodValue, Screener, screen_past, without
from service.sensing.updates import Alarm, AlarmKind, LabRecord, Row, Update
from service.sensing.upgrade import upgrade
from service.sensing.wording import Words

# A long re-run is spread over several frames, so that live estimates stay on time. The allowance
# counts frames and not seconds, so that the results do not depend on the machine.
_RERUN_FRAMES_PER_SECOND_OF_INTERVAL = 1000
# History can fill a gap this far back, however short max_lab_delay is.
_LEAST_INTERVALS_KEPT = 300
_SAME_TIME = 2e-6  # as for the sampler


@storable("Memory", last_good="believed", flatlines="habits", starts="joins", source_flags="doubts")
@dataclass
class Memory:
    """All that a sensor needs in order to go on after a restart.

    current       the best estimate of the latest frame: the published one, unless a lab result has since come
    rerun         how many frames have been run again since the last new one
    source_flags  each change of the source's flags, as far back as frames can be run again
    """

    past: Past[Track] = field(default_factory=Past)
    lab: dict[str, LabRecord] = field(default_factory=dict)
    alarms: dict[tuple[AlarmKind, str], Alarm] = field(default_factory=dict)
    current: Row | None = None
    rerun: int = 0
    last_good: dict[str, LastGoodValue] = field(default_factory=dict)
    faults: TagFaults = field(default_factory=TagFaults)
    flatlines: dict[str, FlatlineStats] = field(default_factory=dict)
    past_flatlines: list[PastFlatline] = field(default_factory=list)
    outside: dict[str, tuple[float, bool]] = field(default_factory=dict)
    starts: BatchStarts = field(default_factory=BatchStarts)
    source_flags: list[SourceFlags] = field(default_factory=list)
    layout: MemoryLayout | None = None


def tracker_for(plan: SensorPlan) -> Tracker:
    return Tracker(plan.setup, plan.method, plan.detection, plan.model.inputs.keys() - plan.inputs.keys())


def carried_over(
    plan: SensorPlan, memory: Memory, entries: Iterable[Entry] = ()
) -> tuple["Sensor", list[str]] | None:
    """A sensor that goes on from another's `memory` and later `entries`, and the names that it has kept."""
    if not memory.layout or memory.layout.fresh_start != plan.settings.fresh_start:
        return None
    carrier = Carrier(memory.layout, plan, tracker_for(plan))
    sensor = Sensor(plan, carrier.memory(memory))
    sensor.restate()
    for entry in entries:
        sensor.handle(carrier.entry(entry))
    return sensor, carrier.carried


class Sensor:
    def __init__(self, plan: SensorPlan, memory: Memory | None = None) -> None:
        self.plan, settings = plan, plan.settings
        self.tracker = tracker = tracker_for(plan)
        self.memory = memory = memory or Memory()
        upgrade(memory.past, memory.alarms.values(), memory.lab.values(), tracker)
        memory.layout = MemoryLayout.of(plan, tracker)
        self.quantities = tracker.published
        channels = {name: index for index, name in enumerate(plan.measurements)}
        # What is not measured online points at the last place in `_readings`, which stays NaN.
        self._channel_of = np.array([channels.get(quantity.name, -1) for quantity in self.quantities])
        self._readings = np.full(len(plan.setup.channels) + 1, math.nan)
        self._delays = reading_delays(plan.setup)
        least = _LEAST_INTERVALS_KEPT * settings.interval * settings.alarms.enabled
        horizon = max(settings.max_lab_delay, least, *(x + settings.interval for x in self._delays.values()))
        self.timeline = Timeline(tracker.advance, horizon, memory.past)
        self._allowance = max(100, int(_RERUN_FRAMES_PER_SECOND_OF_INTERVAL * settings.interval))
        words = Words(tracker.setup.model, settings.interval, plan.display)
        self._alarms = alarms = ActiveAlarms(plan.name, memory.alarms)
        self._screener = Screener(plan, memory.last_good)
        self._faults = TagFaultAlarms(plan, memory.faults, memory.last_good, alarms, words)
        self._flatlines = FlatlineDetector(plan, memory.flatlines, memory.past_flatlines, self.timeline)
        self._lab = Laboratory(plan, memory.lab, tracker, self.timeline)
        self._joins = LateJoins(plan, memory.starts, self.timeline)
        self._assessor = Assessor(plan, tracker, words)
        self._changes = ChangeAlarms(plan, tracker, alarms, words)
        self._limits = LimitAlarms(plan, self.quantities, memory.outside, alarms, words)
        self._warnings = EarlyWarnings(plan, tracker, alarms, words)

    def handle(self, entry: Entry) -> Update:
        update = Update()
        match entry:
            case Frame():
                self._step(entry, update)
                return self._finished(update)
            case LabResult():
                self._lab.receive(entry, update)
            case Withdrawal():
                self._lab.withdraw(entry.id, update)
            case Acceptance():
                self._lab.accept(entry.id, update)
            case Backfill():
                self._backfill(entry, update)
            case LateReading():
                self._read_late(entry)
            case SourceFlags():
                self._note_source_flags(entry)
            case LinkChange(time, plant, fault) if fault:
                self._alarms.raise_("link_down", plant, time, f"No data from {plant}: {fault}.", update)
            case LinkChange(time, plant):
                self._alarms.clear("link_down", plant, time, update)
            case WriteChange(time, fault) if fault:
                message = f"Estimates are not reaching the plant: {fault}."
                self._alarms.raise_("write_failed", "write_back", time, message, update)
            case WriteChange(time):
                self._alarms.clear("write_failed", "write_back", time, update)
        self._catch_up(update, self._allowance)
        return self._finished(update)

    def finish(self) -> Update:
        """Complete any re-run that is under way, for when no more frames will come."""
        update = Update()
        self._catch_up(update, math.inf)
        return self._finished(update)

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """The active ones. A shadow keeps them to itself."""
        return () if self.plan.settings.shadow_of else tuple(self.memory.alarms.values())

    def _finished(self, update: Update) -> Update:
        if self.plan.settings.shadow_of:
            update.alarms, update.raised = {}, []
        return _without_repeats(update)

    @property
    def situation(self) -> tuple[Track, Frame] | None:
        """What a forecast starts from. None unless the plant runs and has an estimate."""
        head, frame = self.timeline.head, self.timeline.past.frames.last
        return (head, frame) if head and frame and head.running else None

    def restate(self) -> None:
        """Works out the current row again, for a memory that was carried over without one."""
        if situation := self.situation:
            track, frame = situation
            self._row(frame, track, Update())

    def budget(self, variable: str) -> list[Share] | None:
        """Of the latest estimate. It uses work buffers, so call it from the thread that handles entries."""
        head, frame = self.timeline.head, self.timeline.past.frames.last
        if not (head and frame and (belief := self.tracker.belief_of(head))):
            return None
        system = self.tracker.estimator(head.run).system
        return error_budget(system, belief, self.tracker.acting(head, frame), variable)

    def noise_levels(self) -> list[NoiseLevel]:
        state = (head := self.timeline.head) and head.detector
        return state.noise.levels(self.tracker.system) if state and state.noise else []

    def widening(self) -> dict[str, float]:
        """For each assay, the factor by which the lab's record widens its interval."""
        state = (head := self.timeline.head) and head.detector
        channels = enumerate(self.plan.setup.channels)
        return {
            each.name: state.noise.widening.item(i) if state and state.noise else 1.0
            for i, each in channels
            if each.lab
        }

    def _step(self, frame: Frame, update: Update) -> None:
        timeline = self.timeline
        if frame.time <= timeline.now:
            return
        self._revise(update, self._allowance)
        self.memory.rerun = 0
        frame = self._screen(frame)
        self._faults.observe(frame, update)
        self._flatlines.observe(frame)
        grade_before = last.grade if (last := timeline.past.frames.last) else ""
        frame, late = self._without_delayed(frame)
        track = timeline.append(frame)
        self._move_back(late)
        row = self._take(frame, track, update)
        if not timeline.settled:
            self._revise(update, self._allowance)
            track = timeline.head or track
            row = self._row(frame, track, update, stale=not timeline.settled)
        if timeline.settled:
            self._lab.follow(track, update)
            self._changes.follow(track, self.tracker.acting(track, frame), update)
        if track.recovery or self.memory.alarms:
            self._watch_estimator(track, frame.time, update)
        if self.plan.limits or self.plan.grades or self.memory.alarms or self.memory.outside:
            self._limits.observe(row if track.running else None, frame, grade_before, update)
            self._warnings.observe(row if track.running else None, track, frame, update)
        update.published, update.evidence = row, track.evidence

    def _screen(self, frame: Frame) -> Frame:
        frame = self._screener.screen(frame)
        for fault, channel, since in self._screener.froze:
            # It had been stuck for a while before we could know.
            stuck = self.timeline.past.frames.after(since - self._delays.get(channel, 0.0))
            self.timeline.fill(without(stuck, fault, channel))
        return frame

    def _without_delayed(self, frame: Frame) -> tuple[Frame, list[tuple[float, int, float]]]:
        """And its analysers' readings, each as (the time that it tells of, channel, value)."""
        if not self._delays:
            return frame, []
        readings, late = frame.readings.copy(), []
        for channel, delay in self._delays.items():
            if math.isfinite(value := readings.item(channel)):
                late.append((frame.time - delay, channel, value))
                readings[channel] = math.nan
        return frame._replace(readings=readings), late

    def _move_back(self, late: list[tuple[float, int, float]]) -> None:
        for time, channel, value in late:
            if frame := self._frame_from(time - self.plan.settings.interval / 2):
                readings = frame.readings.copy()
                readings[channel] = value
                self.timeline.fill([frame._replace(readings=readings)])

    def _frame_from(self, time: float) -> Frame | None:
        """The first within an interval, if it can still be changed."""
        timeline = self.timeline
        if not timeline.reaches(time) or time > timeline.now:
            return None
        frame = timeline.past.frames.following(time - _SAME_TIME)
        return frame if frame.time - time <= self.plan.settings.interval else None

    def _backfill(self, entry: Backfill, update: Update) -> None:
        past = [frame for frame in entry.frames if frame.time <= self.timeline.now]
        parts = [*map(self._without_delayed, screen_past(self.plan, self.memory.last_good, past))]
        self.timeline.fill(frame for frame, _ in parts)
        self._move_back([reading for _, late in parts for reading in late])
        for frame in entry.frames:
            self._step(frame, update)
        # Nothing was said at those times.
        update.published = update.evidence = None

    def _read_late(self, reading: LateReading) -> None:
        if reading.name not in (names := list(self.plan.measurements)):
            return
        timeline, channel = self.timeline, names.index(reading.name)
        frame = self._frame_from(reading.time - self._delays.get(channel, 0.0))
        if not frame or frame.readings[channel] == reading.value:
            return
        readings, faults = frame.readings.copy(), [each for each in frame.faults if each.name != reading.name]
        objection = self._screener.screen_late(reading.name, reading.value, frame.time)
        readings[channel] = math.nan if objection else reading.value
        faults += [Fault(reading.name, objection)] if objection else []
        timeline.fill([frame._replace(readings=readings, faults=tuple(faults))])

    def _note_source_flags(self, entry: SourceFlags) -> None:
        changes = self.memory.source_flags
        changes.append(entry)
        while len(changes) > 1 and changes[1].time < self.timeline.final_until:
            del changes[0]

    def _source_flags(self, time: float) -> list[Reason]:
        standing = next((each.flags for each in reversed(self.memory.source_flags) if each.time < time), ())
        return [Reason(*flag) for flag in standing]

    def _catch_up(self, update: Update, allowance: float) -> None:
        if self._revise(update, allowance) and self.timeline.settled:
            frame, head = self.timeline.past.frames.last, self.timeline.head
            assert frame and head
            self._lab.follow(head, update)
            self._changes.follow(head, self.tracker.acting(head, frame), update)

    def _revise(self, update: Update, allowance: float) -> bool:
        """Whether anything was run again."""
        memory, before = self.memory, self.memory.rerun
        if not self.timeline.settled and memory.rerun < allowance:
            for frame, track in self.timeline.revise():
                memory.rerun += 1
                if not self._take(frame, track, update):
                    self._void(frame, track, update)
                if memory.rerun >= allowance:
                    break
        return memory.rerun > before

    def _void(self, frame: Frame, track: Track, update: Update) -> None:
        """The frame has no row. If it had the current one, the end of the batch before takes its place."""
        update.void.append(frame.time)
        if self.memory.current and self.memory.current.estimate.time == frame.time:
            self.memory.current = None
            if track.belief:
                end = self.timeline.past.frames.following(math.nextafter(track.belief.time, -math.inf))
                self._row(end, track, update)

    def _take(self, frame: Frame, track: Track, update: Update) -> Row | None:
        """Act on the state of a frame, whether it is new or run again."""
        if self.plan.batch and track.running and track.run.origin == frame.time:
            self._joins.begin(frame.time)
        if track.verdicts:
            self._lab.observe(track, update)
        return self._row(frame, track, update)

    def _row(self, frame: Frame, track: Track, update: Update, stale: bool = False) -> Row | None:
        if not (estimate := self.tracker.report(track, frame)):
            return None
        batch = track.run.origin if self.plan.batch else None
        self._readings[:-1] = frame.readings
        row = Row(estimate, self._readings[self._channel_of], batch=batch)
        reasons = self._assessor.reasons(self.tracker.acting(track, frame), track) + self._flatlines.reasons(
            frame.time
        )
        if self.memory.source_flags:
            reasons += self._source_flags(frame.time)
        if reasons := reasons + self._joins.reasons(batch) + [Reason("rerunning")] * stale:
            reasons = sorted(dict.fromkeys(reasons), key=lambda each: each.flag.severity != "bad")
            flags = tuple(each.flag for each in reasons)
            row = row._replace(
                quality=flags[0].severity, reasons=tuple(each.sentence for each in reasons), flags=flags
            )
        update.revised.append(row)
        if not self.memory.current or estimate.time >= self.memory.current.estimate.time:
            self.memory.current = row
        return row

    def _watch_estimator(self, track: Track, time: float, update: Update) -> None:
        if track.recovery and self._assessor.recovering(track):
            message = f"The estimator failed and was restarted: {track.recovery.reason}."
            self._alarms.raise_("estimator_fault", "estimator", time, message, update)
        else:
            self._alarms.clear("estimator_fault", "estimator", time, update)


def _without_repeats(update: Update) -> Update:
    """A frame may have been run more than once. The last time counts."""
    if len(update.revised) > 1 or update.void:
        latest = {row.estimate.time: row for row in update.revised}
        update.revised = [latest[time] for time in sorted(latest.keys() - update.void)]
    return update
