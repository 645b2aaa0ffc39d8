"""Lab results whose time of sampling is in a second tag, as the lab-entry block of a control system has it.

The two tags do not change at the same instant, so a result waits until both have been still for a moment.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from service.config.plan import SensorPlan
from service.live.irregularities import Irregularities
from service.live.lab_tags import LabEntry, LabTag
from service.live.stamps import Verdict
from service.sensing.entries import LabResult
from service.sources.source import Sample

_SETTLE_SECONDS = 2.0
_CLOCK_TOLERANCE_SECONDS = 5.0
_TYPING_SECONDS = 600.0  # within which an operator who has entered a value also enters its time


def lab_tag(plan: SensorPlan, name: str, exact: bool, notes: Irregularities) -> LabTag:
    entry = plan.settings.lab[name]
    kind = _WithSamplingTime if entry.sampled_at_tag else _WithAge if entry.age_tag else LabTag
    return kind(plan, name, exact, notes)


class _Paired(LabTag):
    def _refuse(self, why: str, now: float) -> list[LabEntry]:
        self._notes.count(self._name, "unusable", why)
        self._notes.flag("lab_unusable", self._name, why, now + self._reach)
        return []


class _WithAge(_Paired):
    """A second tag has the age of the sample. It may stay as it was entered, or count up."""

    def __init__(self, plan: SensorPlan, name: str, exact: bool, notes: Irregularities) -> None:
        super().__init__(plan, name, exact, notes)
        self._age: Sample | None = None
        self._waiting: list[tuple[float, Verdict]] = []

    def take(self, sample: Sample, period: float) -> list[LabEntry]:
        entries = self.due(sample.reported)
        if sample.tag != self.tags[0]:
            self._age = self._age if self._age and self._age.value == sample.value else sample
            return entries
        now = sample.reported if self._exact else sample.received or sample.reported
        self._waiting += [
            (now + _SETTLE_SECONDS + period, verdict) for verdict in self._judge(sample, period)
        ]
        return entries

    def due(self, until: float) -> list[LabEntry]:
        entries = []
        while self._waiting and self._waiting[0][0] <= until:
            now, verdict = self._waiting.pop(0)
            entries += self._dated(verdict, self._age, now)
        return entries

    def recall(self, history: Sequence[Sample], gap_start: float) -> list[LabEntry]:
        ages, entries = [sample for sample in history if sample.tag == self.tags[1]], []
        for sample in self._recorded(history, gap_start):
            if age := next(
                (one for one in reversed(ages) if one.time <= sample.time + _SETTLE_SECONDS), None
            ):
                self._stamps.know(sample)
                entries += self._dated(Verdict("new", sample), age, sample.time + _SETTLE_SECONDS)
        return entries

    def _dated(self, verdict: Verdict, age: Sample | None, now: float) -> list[LabEntry]:
        kind, sample = verdict
        if kind == "retraction":
            return [self._entry(verdict)]
        seconds = age.value * self._plan.settings.lab[self._name].age_seconds if age else math.nan
        if age is None or not 0 <= seconds < now:
            return self._refuse(f"its age is not known, as {(age and age.fault) or 'its tag has none'}", now)
        sampled = max(age.time, sample.time) - seconds
        return [
            self._entry(
                Verdict(kind, replace(sample, time=sampled, reported=now, stamp=sample.stamp or sample.time))
            )
        ]


class _Entered(NamedTuple):
    """`sampled` is when it was drawn, `at` when it was taken in, and `corrects` the value it replaces."""

    value: float
    sampled: float
    at: float
    corrects: float | None = None


class _WithSamplingTime(_Paired):
    """A second tag has the sampling time. A new value with the same time is a correction."""

    def __init__(self, plan: SensorPlan, name: str, exact: bool, notes: Irregularities) -> None:
        super().__init__(plan, name, exact, notes)
        self._held: dict[str, Sample] = {}
        self._heard: set[str] = set()
        self._last: _Entered | None = None
        self._restamps = 0
        self._due = math.inf

    def reconnected(self) -> None:
        self._heard = set()

    def take(self, sample: Sample, period: float) -> list[LabEntry]:
        first, is_value = sample.tag not in self._heard, sample.tag == self.tags[0]
        entries = [] if first else self.due(sample.reported)
        self._heard.add(sample.tag)
        before, self._held[sample.tag] = self._held.get(sample.tag), sample
        changed = before is None or _content(before) != _content(sample)
        if is_value and changed:
            self._check(sample)
        if is_value and not (changed or first):
            self._restamps += 1
            changed = self._restamps == 1  # it may have been entered again
        if changed:
            self._due = ((first and sample.received) or sample.reported) + _SETTLE_SECONDS + period
        return entries

    def due(self, until: float) -> list[LabEntry]:
        if until < self._due:
            return []
        now, self._due = self._due, math.inf
        value, time = (self._held.get(tag) for tag in self.tags)
        if value is None or not math.isfinite(value.value):
            return []
        last, sampled = self._last, time and time.moment
        unchanged = last is not None and last.value == value.value
        if not sampled or sampled > now + _CLOCK_TOLERANCE_SECONDS:
            why = "lies in the future" if sampled else "is not a date and time that can be used"
            return [] if unchanged else self._refuse(f"its time of sampling {why}", now)
        self._notes.clear("lab_unusable", self._name)
        if last and sampled == last.sampled:
            if unchanged:
                return []
            self._notes.count(self._name, "corrected")
            return [self._enter(value, _Entered(value.value, sampled, now, last.corrects or last.value))]
        entries = []
        if last and unchanged and last.corrects is not None and now < last.at + _TYPING_SECONDS:
            # That was no correction: the value of this sample came before its time.
            entries = [self._enter(value, _Entered(last.corrects, last.sampled, now, last.value))]
        elif value.reported < sampled - _CLOCK_TOLERANCE_SECONDS or (unchanged and self._restamps != 1):
            self._notes.count(self._name, "awaited")
            self._last = last or _Entered(value.value, -math.inf, now)
            return []
        return [*entries, self._enter(value, _Entered(value.value, sampled, now))]

    def recall(self, history: Sequence[Sample], gap_start: float) -> list[LabEntry]:
        own = [replace(one, reported=one.time, received=None) for one in history if one.tag in self.tags]
        if {sample.tag for sample in own} != set(self.tags):
            return []
        # The history repeats known values, so a quiet copy replays it and nothing is counted twice.
        past = _WithSamplingTime(
            self._plan, self._name, self._exact, Irregularities(self._plan.name, quiet=True)
        )
        entries = {entry.id: entry for sample in own for entry in past.take(sample, 0.0)}
        entries |= {entry.id: entry for entry in past.due(math.nextafter(math.inf, 0))}
        self._held, self._last, self._restamps = past._held, past._last, past._restamps
        return [
            entry._replace(note="")
            for entry in entries.values()
            if isinstance(entry, LabResult) and entry.sampled_at >= gap_start - self._reach
        ]

    def _enter(self, value: Sample, entered: _Entered) -> LabEntry:
        self._last, self._restamps = entered, 0
        sample = replace(
            value,
            value=entered.value,
            time=min(entered.sampled, entered.at),
            stamp=entered.sampled,
            reported=entered.at,
        )
        return self._entry(Verdict("new" if entered.corrects is None else "correction", sample))


def _content(sample: Sample) -> object:
    return sample.fault or sample.value, sample.moment
