"""The lab results that can still change, and what became of each."""

from collections.abc import Iterable, Mapping

from estimators.assays import LabSample
from estimators.hypotheses.explanations import Outlier
from estimators.timeline import Timeline
from estimators.tracker import Track, Tracker
from plant_models.units import conversion
from service.config.plan import SensorPlan
from service.sensing.entries import Acceptance, Entry, LabResult, Withdrawal
from service.sensing.updates import LabRecord, Update
from service.sensing.wording import Words
from service.times import span


def lab_result(
    plan: SensorPlan,
    result_id: str,
    sampled_at: float,
    reported_at: float,
    entered: Mapping[str, float],
    below: Iterable[str] = (),
    note: str = "",
) -> LabResult:
    values = {name: plan.assays[name].to_model(value) for name, value in entered.items()}
    return LabResult(result_id, sampled_at, reported_at, dict(entered), values, tuple(sorted(below)), note)


def for_shadow(
    entry: LabResult | Withdrawal | Acceptance, leader: SensorPlan, shadow: SensorPlan
) -> Entry | None:
    """In the shadow's own assays and units. None if it has none of them."""
    if not isinstance(entry, LabResult):
        return entry
    entered = {
        name: conversion(leader.assays[name].unit, shadow.assays[name].unit)(value)
        for name, value in entry.entered.items()
        if name in shadow.assays and name in leader.assays
    }
    below = (name for name in entry.below if name in entered)
    return lab_result(shadow, *entry[:3], entered, below, entry.note) if entered else None


class Laboratory:
    """Keeps `records` and the timeline's lab samples in step, and notes each change in the update."""

    def __init__(
        self, plan: SensorPlan, records: dict[str, LabRecord], tracker: Tracker, timeline: Timeline[Track]
    ) -> None:
        self._records, self._tracker, self._timeline = records, tracker, timeline
        self._batches, self._longest = bool(plan.batch), plan.settings.max_lab_delay
        self._words = Words(plan.model, plan.settings.interval, plan.display)
        self._channels = plan.setup.channels
        self._suspects: tuple[Outlier, ...] | None = None

    def receive(self, result: LabResult, update: Update) -> None:
        timeline = self._timeline
        for final in self._records.keys() - {sample.id for sample in self._samples()}:
            del self._records[final]
        if result.sampled_at >= timeline.now - self._longest and timeline.reaches(result.sampled_at):
            sample = LabSample(result.id, result.sampled_at, result.values, result.below)
            timeline.put(self._tracker.place(timeline.head, sample))
            self._records[result.id] = update.lab[result.id] = LabRecord(result)
        else:
            update.lab[result.id] = LabRecord(result, "too_old", self._too_old(result))

    def withdraw(self, result_id: str, update: Update) -> None:
        if result_id in self._records and self._timeline.remove(result_id):
            update.lab[result_id] = self._records.pop(result_id)._replace(status="withdrawn", reason="")

    def accept(self, result_id: str, update: Update) -> None:
        if sample := self._sample(result_id):
            self._timeline.put(sample._replace(accepted=True))
        elif (record := self._records.get(result_id)) and record.status == "suspect":
            self._note(record._replace(status="too_old", reason=self._too_old(record.result)), update)

    def observe(self, track: Track, update: Update) -> None:
        """Take in the verdicts of one frame, whether it is new or run again."""
        for verdict in track.verdicts:
            if record := self._records.get(verdict.id):
                judged = record._replace(
                    status="too_old",
                    reason=verdict.unused,
                    expected=record.expected or verdict.expected or None,
                    batch=track.run.origin if self._batches and not verdict.unused else None,
                )
                self._note(judged if verdict.unused else self._weighed(judged, track), update)

    def follow(self, head: Track, update: Update) -> None:
        """Later data can make a suspect result applied, or an applied one suspect."""
        if head.detector and (update.lab or head.detector.suspects is not self._suspects):
            self._suspects, earliest = head.detector.suspects, self._timeline.now - self._longest
            for record in list(self._records.values()):
                if record.status in ("applied", "suspect") and record.result.sampled_at >= earliest:
                    self._note(self._weighed(record, head), update)

    def _weighed(self, record: LabRecord, track: Track) -> LabRecord:
        result, expected, amount = record.result, record.expected or {}, self._words.amount
        suspects = track.detector.suspects if track.detector else ()
        held = {self._channels[each.channel].name for each in suspects if each.sample == result.id}
        if not (held := held & expected.keys()):
            return record._replace(status="applied", reason="")
        found = "; ".join(
            f"{assay} is {amount(assay, result.values[assay], 4)} where "
            f"{amount(assay, expected[assay][0], 4)} was expected"
            for assay in sorted(held)
        )
        rest = "; its other assays were used" if len(held) < len(expected) else ""
        reason = f"{found}. That is held back until it is accepted or later results bear it out{rest}"
        return record._replace(status="suspect", reason=reason)

    def _sample(self, result_id: str) -> LabSample | None:
        return next((sample for sample in self._samples() if sample.id == result_id), None)

    def _samples(self) -> list[LabSample]:
        return [event for event in self._timeline.past.events if isinstance(event, LabSample)]

    def _too_old(self, result: LabResult) -> str:
        age = span(self._timeline.now - result.sampled_at)
        return f"it was sampled {age} ago, and max_lab_delay is {span(self._longest)}"

    def _note(self, record: LabRecord, update: Update) -> None:
        if self._records.get(record.result.id) != record:
            self._records[record.result.id] = update.lab[record.result.id] = record
