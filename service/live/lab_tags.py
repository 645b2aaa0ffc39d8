"""Turns the values of a lab tag into results, corrections and withdrawals."""

import itertools
import math
from collections.abc import Sequence

from service.config.plan import SensorPlan
from service.live.irregularities import Irregularities
from service.live.plant_results import CORRECTION
from service.live.stamps import SLOWEST_SCAN, ResultStamps, Verdict, is_restamped
from service.sensing.entries import LabResult, Withdrawal
from service.sensing.laboratory import lab_result
from service.sources.source import Sample
from service.times import iso

LabEntry = LabResult | Withdrawal


class LabTag:
    """One assay, whose sampling time is the timestamp of its value."""

    def __init__(self, plan: SensorPlan, name: str, exact: bool, notes: Irregularities) -> None:
        self.tags = [tag for tag in (plan.assays[name].tag, plan.settings.lab[name].time_tag) if tag]
        self._plan, self._name, self._exact, self._notes = plan, name, exact, notes
        self._reach = plan.settings.max_lab_delay
        self._stamps = ResultStamps(name, True, self._reach, exact, notes)

    def reconnected(self) -> None:
        self._stamps.reconnected()

    def take(self, sample: Sample, period: float) -> list[LabEntry]:
        """A live value. `period` is how often the server scans the tag, in seconds."""
        return [self._entry(verdict) for verdict in self._judge(sample, period)]

    def due(self, until: float) -> list[LabEntry]:
        """The entries that were waiting for a second tag, now that all values up to `until` have come."""
        return []

    def recall(self, history: Sequence[Sample], gap_start: float) -> list[LabEntry]:
        """The results in a history, which is in order of time and may hold some that are known."""
        results = self._recorded(history, gap_start)
        if results:
            self._stamps.know(results[-1])
        return [self._entry(Verdict("new", sample)) for sample in results]

    def _judge(self, sample: Sample, period: float) -> list[Verdict]:
        self._check(sample)
        return self._stamps.judge(sample, period)

    def _recorded(self, history: Sequence[Sample], gap_start: float) -> list[Sample]:
        samples = [one for one in history if one.tag == self.tags[0] and math.isfinite(one.value)]
        repeats = [not self._exact and _is_repeat(*pair) for pair in itertools.pairwise(samples)]
        # A scan from before the gap may have been seen live, with the timestamp of another scan.
        return [
            sample
            for sample, repeat, scanned in zip(samples, [False, *repeats], [*repeats, False], strict=False)
            if not repeat and sample.time >= gap_start - (0 if scanned else self._reach)
        ]

    def _check(self, sample: Sample) -> None:
        """Flags a result that cannot be used. An empty or bad value, or a word, is no result."""
        if not sample.withheld:
            self._notes.clear("lab_unusable", self._name)
            return
        self._notes.count(self._name, "unusable", sample.fault)
        if sample.text is None or any(letter.isdigit() for letter in sample.text):
            self._notes.flag("lab_unusable", self._name, sample.fault, sample.reported + self._reach)

    def _entry(self, verdict: Verdict) -> LabEntry:
        kind, sample = verdict
        result_id = f"{self._name}@{iso(sample.stamp or sample.time)}"
        if kind == "retraction":
            return Withdrawal(result_id)
        values, note = {self._name: sample.value}, CORRECTION if kind == "correction" else ""
        return lab_result(self._plan, result_id, sample.time, sample.reported, values, note=note)


def _is_repeat(before: Sample, sample: Sample) -> bool:
    quick = sample.value == before.value and sample.time - before.time < SLOWEST_SCAN
    return quick or is_restamped(before, sample)
