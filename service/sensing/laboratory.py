"""The lab results that can still change, and what became of each."""

from collections.abc import Iterable, Mapping

from estimators import Timeline
from estimators.tracker import LabSample, Track
from service.config.plan import SensorPlan
from service.sensing.entries import LabResult
from service.sensing.updates import LabRecord, Update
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

    def __init__(self, records: dict[str, LabRecord], timeline: Timeline[Track], batches: bool) -> None:
        self._records = records
        self._timeline = timeline
        self._batches = batches

    def receive(self, result: LabResult, update: Update) -> None:
        for known in [
            i for i, r in self._records.items() if r.result.sampled_at <= self._timeline.final_until
        ]:
            del self._records[known]
        if self._timeline.reaches(result.sampled_at):
            self._timeline.put(LabSample(result.id, result.sampled_at, result.values, result.below))
            self._note(LabRecord(result), update)
        else:
            age, limit = span(self._timeline.now - result.sampled_at), span(self._timeline.horizon)
            reason = f"it was sampled {age} ago, and max_lab_delay is {limit}"
            update.lab[result.id] = LabRecord(result, "too_old", reason)

    def withdraw(self, result_id: str, update: Update) -> None:
        if self._timeline.remove(result_id):
            update.lab[result_id] = self._records.pop(result_id)._replace(status="withdrawn", reason="")

    def accept(self, result_id: str) -> None:
        for event in self._timeline.past.events:
            if event.id == result_id:
                self._timeline.put(event._replace(accepted=True))
                return

    def observe(self, track: Track, update: Update) -> None:
        """Take in the verdicts of one frame, whether it is new or run again."""
        for verdict in track.verdicts:
            if record := self._records.get(verdict.id):
                judged = record._replace(
                    status="too_old" if verdict.unused else "applied",
                    reason=verdict.unused,
                    expected=record.expected or verdict.expected or None,
                    batch=track.regime.origin if self._batches and not verdict.unused else None,
                )
                if judged != record:
                    self._note(judged, update)

    def _note(self, record: LabRecord, update: Update) -> None:
        self._records[record.result.id] = update.lab[record.result.id] = record
