"""The lab results that can still change, and what became of each."""

from collections.abc import Iterable, Mapping

from estimators.assays import LabSample, Verdict
from estimators.timeline import Timeline
from estimators.tracker import Track, Tracker
from service.config.plan import SensorPlan
from service.sensing.entries import LabResult
from service.sensing.updates import LabRecord, LabStatus, Update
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


class LabBook:
    """Keeps `records` and the timeline's lab samples in step, and notes each change in the update."""

    def __init__(
        self, plan: SensorPlan, records: dict[str, LabRecord], tracker: Tracker, timeline: Timeline[Track]
    ) -> None:
        self._records, self._tracker, self._timeline = records, tracker, timeline
        self._batches, self._longest = bool(plan.batch), plan.settings.max_lab_delay
        self._words = Words(plan.model, plan.settings.interval)

    def receive(self, result: LabResult, update: Update) -> None:
        timeline = self._timeline
        for final in self._records.keys() - {sample.id for sample in self._samples()}:
            del self._records[final]
        if result.sampled_at >= timeline.now - self._longest and timeline.reaches(result.sampled_at):
            sample = LabSample(result.id, result.sampled_at, result.values, result.below)
            sample = self._tracker.place(timeline.head, sample)
            self._doubt_again(sample.time)
            timeline.put(sample)
            self._note(LabRecord(result), update)
        else:
            update.lab[result.id] = LabRecord(result, "too_old", self._too_old(result))

    def withdraw(self, result_id: str, update: Update) -> bool:
        """Whether it could still be taken out."""
        if not (result_id in self._records and (sample := self._sample(result_id))):
            return False
        self._doubt_again(sample.time)
        self._timeline.remove(result_id)
        update.lab[result_id] = self._records.pop(result_id)._replace(status="withdrawn", reason="")
        return True

    def accept(self, result_id: str, update: Update) -> None:
        if sample := self._sample(result_id):
            self._timeline.put(sample._replace(accepted=True))
        elif (record := self._records.get(result_id)) and record.status == "suspect":
            self._note(record._replace(status="too_old", reason=self._too_old(record.result)), update)

    def observe(self, track: Track, update: Update) -> None:
        """Take in the verdicts of one frame, whether it is new or run again. This can start a re-run."""
        for verdict in track.verdicts:
            if record := self._records.get(verdict.id):
                status: LabStatus = "too_old" if verdict.unused else "suspect" if verdict.held else "applied"
                judged = record._replace(
                    status=status,
                    reason=verdict.unused or self._why_held(record.result, verdict),
                    expected=record.expected or verdict.expected or None,
                    batch=track.regime.origin if self._batches and not verdict.unused else None,
                )
                if judged != record:
                    self._note(judged, update)
            for earlier, assay in verdict.confirms:
                if (sample := self._sample(earlier)) and assay not in sample.confirmed:
                    self._timeline.put(sample._replace(confirmed=(*sample.confirmed, assay)))

    def _sample(self, result_id: str) -> LabSample | None:
        return next((sample for sample in self._samples() if sample.id == result_id), None)

    def _samples(self) -> list[LabSample]:
        return [event for event in self._timeline.past.events if isinstance(event, LabSample)]

    def _doubt_again(self, time: float) -> None:
        """What is known at `time` is about to change, so an agreement reached since must be reached anew."""
        samples = self._samples()
        for i, sample in enumerate(samples):
            for assay in sample.confirmed:
                following = next((later for later in samples[i + 1 :] if assay in later.values), None)
                if following and time <= following.time:
                    self._timeline.put(sample._replace(confirmed=()))

    def _too_old(self, result: LabResult) -> str:
        age = span(self._timeline.now - result.sampled_at)
        return f"it was sampled {age} ago, and max_lab_delay is {span(self._longest)}"

    def _why_held(self, result: LabResult, verdict: Verdict) -> str:
        if not verdict.held:
            return ""
        amount = self._words.amount
        found = "; ".join(
            f"{assay} is {amount(assay, result.values[assay], 4)} where "
            f"{amount(assay, verdict.expected[assay][0], 4)} was expected, "
            f"{abs(size):.0f} standard deviations away"
            for assay, size in verdict.held
        )
        rest = "; its other assays were used" if len(verdict.held) < len(verdict.expected) else ""
        return f"{found}. That is held back until it is accepted or the next result agrees{rest}"

    def _note(self, record: LabRecord, update: Update) -> None:
        self._records[record.result.id] = update.lab[record.result.id] = record
