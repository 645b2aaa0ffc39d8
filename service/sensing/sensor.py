"""One soft sensor."""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from estimators import Frame, Timeline
from estimators.checkpoint import storable
from estimators.timeline import Past
from estimators.tracker import Track, Tracker
from service.config.plan import SensorPlan
from service.sensing.alarms import AlarmBook
from service.sensing.entries import (
    Acceptance,
    Backfill,
    Entry,
    LabResult,
    LinkChange,
    Withdrawal,
    WriteChange,
)
from service.sensing.laboratory import LabBook
from service.sensing.updates import Alarm, AlarmKind, LabRecord, Quality, Row, Update

# A long re-run is spread over several frames, so that live estimates stay on time. The allowance
# counts frames and not seconds, so that the results do not depend on the machine.
_RERUN_FRAMES_PER_SECOND_OF_INTERVAL = 1000


@storable
@dataclass
class Memory:
    """All that a sensor needs in order to go on after a restart.

    current  the best estimate of the latest frame: the published one, unless a lab result has since come
    rerun    how many frames have been run again since the last new one
    """

    past: Past[Track] = field(default_factory=Past)
    lab: dict[str, LabRecord] = field(default_factory=dict)
    alarms: dict[tuple[AlarmKind, str], Alarm] = field(default_factory=dict)
    current: Row | None = None
    rerun: int = 0


class Sensor:
    def __init__(self, plan: SensorPlan, memory: Memory | None = None) -> None:
        self.plan = plan
        self.memory = memory = memory or Memory()
        self.tracker = Tracker(plan.setup, plan.method)
        self.quantities = self.tracker.published
        channels = {name: index for index, name in enumerate(plan.measurements)}
        self._channel_of = np.array([channels.get(quantity.name, -1) for quantity in self.quantities])
        self.timeline = Timeline(self.tracker.advance, plan.settings.max_lab_delay, memory.past)
        self._lab = LabBook(memory.lab, self.timeline, batches=bool(plan.batch))
        self._alarms = AlarmBook(plan.name, memory.alarms)
        self._allowance = max(100, int(_RERUN_FRAMES_PER_SECOND_OF_INTERVAL * plan.settings.interval))

    def handle(self, entry: Entry) -> Update:
        update = Update()
        match entry:
            case Frame():
                self._step(entry, update)
                return update
            case LabResult():
                self._lab.receive(entry, update)
            case Withdrawal():
                self._lab.withdraw(entry.id, update)
            case Acceptance():
                self._lab.accept(entry.id)
            case Backfill():
                self.timeline.fill(entry.frames)
            case LinkChange(time, plant, fault) if fault:
                self._alarms.raise_("link_down", plant, time, f"No data from {plant}: {fault}.", update)
            case LinkChange(time, plant):
                self._alarms.clear("link_down", plant, time, update)
            case WriteChange(time, fault) if fault:
                message = f"Estimates are not reaching the plant: {fault}."
                self._alarms.raise_("write_failed", "write_back", time, message, update)
            case WriteChange(time):
                self._alarms.clear("write_failed", "write_back", time, update)
        self._revise(update, self._allowance - self.memory.rerun)
        return update

    def finish(self) -> Update:
        """Complete any re-run that is under way, for when no more frames will come."""
        update = Update()
        self._revise(update, None)
        return update

    def _step(self, frame: Frame, update: Update) -> None:
        if frame.time <= self.timeline.now:
            return
        self._revise(update, self._allowance - self.memory.rerun)
        self.memory.rerun = 0
        track = self.timeline.append(frame)
        if track.failure:
            message = f"The estimator failed and was started afresh: {track.failure}."
            self._alarms.raise_("estimator_fault", "estimator", frame.time, message, update)
        else:
            self._alarms.clear("estimator_fault", "estimator", frame.time, update)
        update.published, update.evidence = self._take(frame, track, update), track.evidence

    def _revise(self, update: Update, most_frames: int | None) -> None:
        if not self.timeline.settled:
            for frame, track in itertools.islice(self.timeline.revise(), most_frames):
                self.memory.rerun += 1
                self._take(frame, track, update)

    def _take(self, frame: Frame, track: Track, update: Update) -> Row | None:
        self._lab.observe(track, update)
        if not (estimate := self.tracker.report(track, frame)):
            return None
        batch = track.regime.origin if self.plan.batch else None
        row = Row(
            estimate, np.append(frame.readings, math.nan)[self._channel_of], *_quality(frame, track), batch
        )
        update.revised.append(row)
        if not self.memory.current or estimate.time >= self.memory.current.estimate.time:
            self.memory.current = row
        return row


def _quality(frame: Frame, track: Track) -> tuple[Quality, tuple[str, ...]]:
    if track.failure:
        return "bad", (f"The estimator was started afresh: {track.failure}.",)
    if frame.faults:
        return "uncertain", tuple(f"{fault.name}: {fault.reason}." for fault in frame.faults)
    return "good", ()
