"""The lab's running record: how the estimates that were on show compare with its latest results."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from service.live.runner import HandledEntry, Runner
from service.offline.scoring import Forecast, LabScore, Shown, forecasts, score, score_of_holding
from service.sensing.entries import Withdrawal
from service.sensing.updates import LabRecord, Row
from service.store import Store
from service.store.history import Layout

RESULTS = 100
# Read as well, so that the oldest of the scored results have a last value to be compared with.
_EARLIER_RESULTS = 10
LEFT_OUT = "suspect", "withdrawn", "below_limit", "no_estimate"


class AssayRecord(NamedTuple):
    """A score is None while there is nothing to score.

    left_out  a count for each of LEFT_OUT
    pairs     by id, each scored or suspect result with the estimate for its sampling time
    """

    unit: str
    estimates: LabScore | None
    holding: LabScore | None
    left_out: Mapping[str, int]
    pairs: Mapping[str, tuple[LabRecord, Forecast]]


def on_the_same_results(one: AssayRecord, other: AssayRecord) -> tuple[LabScore, LabScore] | None:
    """The scores of two sensors on the results that both have. None while there are none.

    A result that only one of them finds suspect counts, or a poor sensor would gain by rejecting it.
    """
    shared = [
        (record.result, ours, other.pairs[key][1])
        for key, (record, ours) in one.pairs.items()
        if key in other.pairs and {record.status, other.pairs[key][0].status} != {"suspect"}
    ]
    # Until a first result has corrected it, a new sensor's error tells only of its initial values.
    corrected_at = min((result.reported_at for result, _, _ in shared), default=0.0)
    later = [(ours, theirs) for result, ours, theirs in shared if result.sampled_at > corrected_at]
    if not later or one.unit != other.unit:
        return None
    return score([ours for ours, _ in later]), score([theirs for _, theirs in later])


class RunningRecord:
    """Make it before the runner starts. It is computed from the store, and cached until a result changes."""

    def __init__(self, runner: Runner, store: Store) -> None:
        self._plan, self._store = runner.plan, store
        self._changes = 0
        self._kept: tuple[object, dict[str, AssayRecord]] = None, {}
        runner.observers.append(self._observe)

    def read(self) -> Mapping[str, AssayRecord]:
        """By assay. It may wait for the disk, and raise StoreError."""
        # A store that was failing has caught up once it is well again.
        version = self._changes, self._store.health().state
        kept_at, record = self._kept
        if kept_at != version and self._plan.assays:
            record = self._work_out()
            self._kept = version, record
        return record

    def _observe(self, _: Runner, handled: HandledEntry) -> None:
        # A withdrawal that comes too late changes the store, and nothing in the sensor.
        if handled.update.lab or isinstance(handled.entry, Withdrawal):
            self._changes += 1

    def _work_out(self) -> dict[str, AssayRecord]:
        name, assays = self._plan.name, self._plan.assays
        stored = self._store.lab.read(name, limit=(RESULTS + _EARLIER_RESULTS) * len(assays))
        judged = [record for record in stored if record.status != "pending"]
        rows = self._store.history.published_at(name, {record.result.sampled_at for record in judged})
        return {
            assay: self._of_assay(assay, [record for record in judged if assay in record.result.values], rows)
            for assay in assays
        }

    def _of_assay(
        self, assay: str, records: Sequence[LabRecord], rows: Mapping[float, tuple[Layout, Row]]
    ) -> AssayRecord:
        plan, unit = self._plan, self._plan.model.variables[assay].unit
        variable = plan.assayed_as(assay)

        def shown(time: float) -> Shown | None:
            layout, row = rows.get(time, ((), None))
            # A row from before a change of model may have other columns, or another unit.
            column = next((i for i, q in enumerate(layout) if (q.name, q.unit) == (variable, unit)), None)
            return None if row is None or column is None else Shown(row, column)

        latest = {record.result.id: _why_left_out(record, assay) for record in records[-RESULTS:]}
        usable = [record for record in records if not _why_left_out(record, assay)]
        made = [forecast for forecast in forecasts(plan, assay, usable, shown) if forecast.id in latest]
        counts = Counter(latest.values())
        counts["no_estimate"] = counts[""] - len(made)
        left_out = {why: counts[why] for why in LEFT_OUT}
        by_id = {record.result.id: record for record in records}
        suspects = [
            by_id[key]
            for key, why in latest.items()
            if why == "suspect" and assay not in by_id[key].result.below
        ]
        pairs = {
            each.id: (by_id[each.id], each) for each in (*made, *forecasts(plan, assay, suspects, shown))
        }
        holding = score_of_holding(plan, assay, made)
        return AssayRecord(unit, score(made) if made else None, holding, left_out, pairs)


def _why_left_out(record: LabRecord, assay: str) -> str:
    if record.status in LEFT_OUT:
        return record.status
    return "below_limit" if assay in record.result.below else ""
