"""One sensor's end of a feed: its sampler, and where that goes on after a gap."""

import itertools
import math
import time
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

from estimators import Frame
from estimators.tracker import GAP
from estimators.values import Fault
from service.config.plan import Signal
from service.live.analysers import Analyser
from service.live.irregularities import Irregularities
from service.live.lab_pairs import lab_tag
from service.live.lab_tags import LabEntry
from service.live.runner import Runner
from service.live.stamps import ContinuousStamps
from service.sampling import Sampler
from service.sensing.entries import LINK_DOWN, Backfill, Entry, LinkChange, SourceFlags, Withdrawal
from service.sources.source import Sample
from service.store.journal import Request
from service.times import span

_FRAMES_PER_BACKFILL = 200
_INSTANT = 1e-5
# Values pile up in the sampler while it rests.
_LONGEST_REST = 1.0


class GapData(NamedTuple):
    """What a new connection tells of the time up to `end`.

    history  the recorded values of each online tag; `live` has those that have come since connecting
    results  the recorded values of the lab tags
    alive    the times at which the historian was recording; only then did an unchanged value surely hold
    reach    how far back from `end` frames may be rebuilt
    on_tick  whether `end` is a tick of a clock tag
    """

    history: Mapping[str, list[Sample]]
    live: Mapping[str, list[Sample]]
    results: list[Sample]
    alive: list[float]
    end: float
    reach: float
    on_tick: bool

    @classmethod
    def of(
        cls,
        history: list[Sample],
        live: list[Sample],
        results: list[Sample],
        end: float,
        reach: float,
        on_tick: bool,
    ) -> Self:
        # A live value has held since its timestamp, whatever the historian says.
        since = {sample.tag: sample.time for sample in reversed(live)}
        recorded = _grouped(old for old in history if old.time < since.get(old.tag, math.inf))
        present = _grouped(live)
        return cls(
            recorded, present, results, sorted({sample.time for sample in history}), end, reach, on_tick
        )


class FrameBuilder:
    """Made before the runner starts. Not for two threads at once.

    `exact` says that the plant's timestamps are all to be believed, as a simulator's are.
    """

    def __init__(self, runner: Runner, plant: str, exact: bool = False) -> None:
        self._runner, self._plan, self._plant = runner, runner.plan, plant
        self.interval, self.max_lab_delay = runner.plan.settings.interval, runner.plan.settings.max_lab_delay
        self.irregularities = notes = Irregularities(runner.plan.name)
        self.signals = _by_tag(runner.plan.online)
        self._labels = {signal.name: signal.labels for signal in runner.plan.conditions.values()}
        self._lab_tags = [
            lab_tag(runner.plan, name, exact, notes) for name, one in runner.plan.assays.items() if one.tag
        ]
        self.assays = {
            tag: [one for one in self._lab_tags if tag in one.tags]
            for each in self._lab_tags
            for tag in each.tags
        }
        self._withdrawals: list[tuple[float, Withdrawal]] = []
        self._periods: Mapping[str, float] = {}
        self._sampler = Sampler(runner.plan)
        self._not_before: dict[str, float] = {}
        self._beat = -math.inf
        self._rest = 0.0, 0.0  # the watermarks between which `advance` has nothing to hand on
        self._joining = False
        self._not_rebuilt = math.inf  # while a gap is filled, the time after which frames are cut again
        self._last = runner.time
        # The open gap is found in the frames themselves, so that it is not forgotten in a crash.
        frames = runner.sensor.timeline.past.frames
        self._inputs = frames.last.inputs if frames.last else None
        self._running = bool(frames.last and frames.last.running)
        self._grade = frames.last.grade if frames.last else ""
        unlinked = list(itertools.takewhile(_is_without_link, frames.backwards()))
        self._complete = round(unlinked[-1].time - self.interval, 6) if unlinked else self._last
        self._alarmed = any((alarm.kind, alarm.subject) == ("link_down", plant) for alarm in runner.alarms)
        self._analysers = {
            name: Analyser(runner.plan, name, frames.backwards(), exact, notes)
            for name, entry in runner.plan.settings.measurements.items()
            if not entry.hold
        }
        self._stamps = {
            one.name: ContinuousStamps(one.name, self.interval, notes) for one in runner.plan.online
        }
        standing = runner.sensor.memory.source_flags
        self._flags, self._flags_told_to = standing[-1].flags if standing else (), runner.sensor

    @property
    def complete_until(self) -> float:
        """The last frame before the gap. A sensor that has never run has missed nothing."""
        return self._complete if math.isfinite(self._complete) else math.inf

    @property
    def analysed_until(self) -> dict[str, float]:
        """For the tag of each slow analyser, the time of its last reading."""
        tags = ((self._plan.measurements[name].tag, one) for name, one in self._analysers.items())
        return {tag: analyser.read_until for tag, analyser in tags if tag}

    def put(self, sample: Sample, recorded: bool = False) -> None:
        """A value of an online tag. A `recorded` one is from the history."""
        period, last_frame = self._periods.get(sample.tag, 0.0), min(self._last, self._not_rebuilt)
        for name in self.signals.get(sample.tag, ()):
            if analyser := self._analysers.get(name):
                placed = (
                    analyser.recall(sample, last_frame)
                    if recorded
                    else analyser.take(sample, last_frame, period)
                )
                self._put(name, placed.time, sample.value, sample.fault, placed.spent)
                for reading in placed.late:
                    self._submit(reading)
            else:
                moment = sample.time if recorded else self._stamps[name].time_of(sample, self._beat, period)
                self._put(name, moment, *self._number(name, sample))

    def _number(self, name: str, sample: Sample) -> tuple[float, str]:
        if not (labels := self._labels.get(name)):
            return sample.value, sample.fault
        value = labels.code(sample.value, sample.text)
        unnamed = "it holds a number with no name, and `equals` has only names"
        return value, "" if math.isfinite(value) else sample.fault or unnamed

    def put_result(self, sample: Sample) -> None:
        for each in self.assays.get(sample.tag, ()):
            self._put_lab(each.take(sample, self._periods.get(sample.tag, 0.0)), sample.reported)

    def _put(self, name: str, moment: float, value: float, fault: str, spent: bool = False) -> None:
        # Values count in the order in which they come, even if the clock that stamped them stepped back.
        moment = self._not_before[name] = max(moment, self._not_before.get(name, -math.inf))
        self._sampler.put(moment, {name: value}, fault, spent)

    def _put_lab(self, entries: Iterable[LabEntry], now: float) -> None:
        for entry in entries:
            if isinstance(entry, Withdrawal):
                self._withdrawals.append((now, entry))
            else:
                self._sampler.put_lab(entry)

    def beat(self, moment: float) -> None:
        self._beat = moment
        self._sampler.beat(moment)

    def advance(self, watermark: float) -> None:
        if self._rest[0] <= watermark < self._rest[1]:
            return
        for each in self._lab_tags:
            self._put_lab(each.due(min(watermark, self._beat)), watermark)
        self._report_flags(watermark)
        for entry in self._sampler.entries(watermark):
            self._submit(entry)
        # After the results that they take back.
        while self._withdrawals and self._withdrawals[0][0] <= watermark:
            self._submit(self._withdrawals.pop(0)[1])
        # The feed calls this many times an interval, and only lab results come between frames.
        if not self._lab_tags:
            self._rest = watermark, min(self._sampler.next_time - _INSTANT, watermark + _LONGEST_REST)

    def _report_flags(self, now: float) -> None:
        flags = self.irregularities.flags(now)
        # A sensor that has started afresh is a new one, and knows of none.
        if flags != self._flags or (flags and self._runner.sensor is not self._flags_told_to):
            self._flags, self._flags_told_to = flags, self._runner.sensor
            self._submit(SourceFlags(self._last, flags))

    def report_link(self, fault: str, now: float | None) -> None:
        if bool(fault) != self._alarmed:
            self._alarmed = bool(fault)
            known = max(self._last, -math.inf if now is None else now)
            self._submit(LinkChange(known if math.isfinite(known) else time.time(), self._plant, fault))

    def follow_source(self, periods: Mapping[str, float], degradation: str) -> None:
        """How often the source looks at each tag, and what it reports if it is degraded."""
        if periods is not self._periods:
            self._periods = periods
            self._pace()
        if degradation:
            self.irregularities.flag("server_degraded", "", degradation)
        else:
            self.irregularities.clear("server_degraded", "")

    def _pace(self) -> None:
        periods = self._periods
        self._sampler.pace(
            {name: periods.get(tag, 0.0) for tag, names in self.signals.items() for name in names}
        )

    def interrupt(self) -> None:
        """The link is lost. Frames after its last beat only predict."""
        self.advance(self._beat)
        self._complete = self._last
        for signal in self._plan.online:
            self._put(signal.name, self._beat + _INSTANT, math.nan, LINK_DOWN)

    def resume(self, gap: GapData) -> None:
        """Start a new sampler where the data were last complete, and run it up to the present."""
        waiting, last = self._sampler.remaining_lab(), self._last
        sampler = self._sampler = Sampler(self._plan, running=self._running, grade=self._grade)
        self._not_before, self._rest = {}, (0.0, 0.0)
        self._pace()
        if math.isfinite(last):
            sampler.begin(last)  # the grid goes on from where it stopped
            origin = self._complete if gap.reach else last
            start = max(origin, sampler.grid_time(gap.end - gap.reach))
            self._hold_last_values()
        else:
            start = gap.end if gap.on_tick else math.ceil(gap.end)
            # A simulator may wait for us before it begins its first batch. A plant does not.
            self._joining = bool(self._plan.batch) and not gap.on_tick
        sampler.begin(start)
        self._not_rebuilt = min(start, last)
        for result in waiting:
            sampler.put_lab(result)
        self._take_in(gap)
        for step in range(math.ceil((gap.end - start) / self.interval) + 1):
            if index := bisect_right(gap.alive, start + step * self.interval + _INSTANT / 10):
                sampler.beat(gap.alive[index - 1])
        self.beat(gap.end)
        self._rebuild(start, last, gap.end)
        self._not_rebuilt = math.inf

    def _take_in(self, gap: GapData) -> None:
        for analyser in self._analysers.values():
            analyser.reconnected(self._not_rebuilt)
        for stamps in self._stamps.values():
            stamps.reconnected()
        for tag in self.signals:
            for sample in gap.history.get(tag, ()):
                self.put(sample, recorded=True)
            for sample in gap.live.get(tag, ()):
                self.put(sample)
        for each in self._lab_tags:
            each.reconnected()
            self._put_lab(each.recall(gap.results, min(self.complete_until, gap.end)), gap.end)
        for tag in self.assays:
            for sample in gap.live.get(tag, ()):
                self.put_result(sample)

    def _hold_last_values(self) -> None:
        """Until more is known of a tag, it is missing, and an input stays where it was."""
        if self._inputs is not None:
            held = dict(zip(self._plan.model.inputs, self._inputs.tolist(), strict=True))
            for name, signal in self._plan.inputs.items():
                written = (held[name] - signal.to_model.offset) / signal.to_model.factor
                self._sampler.put(-math.inf, {name: written})
        self._sampler.put(-math.inf, {signal.name: math.nan for signal in self._plan.online}, LINK_DOWN)

    def _rebuild(self, start: float, last: float, end: float) -> None:
        """Only the newest frame is published: at the time of the others, we said nothing or said less."""

        def is_past(entry: Entry) -> bool:
            return isinstance(entry, Frame) and entry.time <= max(last, end - self.interval + _INSTANT)

        for past, entries in itertools.groupby(self._sampler.entries(end), is_past):
            if not past:
                for entry in entries:
                    self._submit(entry)
                continue
            # If the sensor has the frame at `start` already, here it only opens the first interval.
            frames = (one for one in entries if isinstance(one, Frame) and one.time > min(start, last))
            while chunk := tuple(map(self._follow, itertools.islice(frames, _FRAMES_PER_BACKFILL))):
                self._submit(Backfill(chunk))

    def _submit(self, entry: Entry) -> None:
        if not isinstance(entry, Frame):
            self._runner.submit(Request(entry))
        elif entry.time > self._last:
            self._runner.submit(Request(self._follow(entry)))

    def _follow(self, frame: Frame) -> Frame:
        """Notes how far the frames have come, and marks one that ends a gap."""
        gap = frame.time - self._last
        if gap > 0:
            self._last, self._inputs, self._running = frame.time, frame.inputs, frame.running
            self._grade = frame.grade
        if 1.5 * self.interval < gap < math.inf:
            fault = Fault(GAP, f"there are none for the last {span(gap)}")
        elif gap == math.inf and self._joining:
            fault = Fault(GAP, "there are none from before now")
        else:
            return frame
        return frame._replace(faults=(*frame.faults, fault))


def _grouped(samples: Iterable[Sample]) -> dict[str, list[Sample]]:
    by_tag = defaultdict(list)
    for sample in samples:
        by_tag[sample.tag].append(sample)
    return dict(by_tag)


def _by_tag(signals: Iterable[Signal]) -> dict[str, list[str]]:
    names = defaultdict(list)
    for signal in signals:
        if signal.tag:
            names[signal.tag].append(signal.name)
    return dict(names)


def _is_without_link(frame: Frame) -> bool:
    return any(fault.reason == LINK_DOWN for fault in frame.faults)
