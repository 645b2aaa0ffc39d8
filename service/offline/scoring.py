"""How well a sensor predicted the lab's results, against the usual practice of holding the last one."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from estimators.estimator import Z_95
from service.config.plan import SensorPlan
from service.sensing.entries import LabResult
from service.sensing.updates import LabRecord, Row, Update


class Forecast(NamedTuple):
    """One assay of one result, and what an operator could read when it was sampled, in the model's unit.

    std   of the difference between `value` and `estimate`: the estimate's and the assay's together
    held  the latest-sampled result of this batch that had been reported by then
    """

    id: str
    sampled_at: float
    value: float
    estimate: float
    std: float
    held: float | None


class LabScore(NamedTuple):
    """`bias` is the mean of estimate minus result, and `within_95` the share inside the 95 % interval.

    `held_rmse` is the error of holding the last result, over the `compared` results that had one before
    them. `ratio` is our error on those same results divided by it: below 1, the sensor is the better.
    """

    results: int
    rmse: float
    bias: float
    within_95: float
    compared: int
    held_rmse: float | None
    ratio: float | None


class Shown(NamedTuple):
    """The last row that had been published by some time, and an assay's column in it."""

    row: Row
    column: int


class Scorer:
    """Is given every update of a run whose lab `results` are known beforehand. It keeps a row per result."""

    def __init__(self, plan: SensorPlan, results: Iterable[LabResult]) -> None:
        self._plan = plan
        self._columns = {name: i for i, name in enumerate([*plan.model.states, *plan.model.outputs])}
        self._ahead = sorted({result.sampled_at for result in results}, reverse=True)
        self._shown: dict[float, Row] = {}
        self._last: Row | None = None
        self.records: dict[str, LabRecord] = {}

    def add(self, update: Update) -> None:
        if update.lab:
            self.records |= update.lab
        if row := update.published:
            while self._ahead and self._ahead[-1] < row.estimate.time:
                sampled_at = self._ahead.pop()
                if self._last:
                    self._shown[sampled_at] = self._last
            self._last = row

    def forecasts(self, assay: str) -> list[Forecast]:
        """In order of sampling. Suspect results count: to leave them out would flatter the sensor."""

        def shown(time: float) -> Shown | None:
            row = self._shown.get(time, self._last)
            return Shown(row, self._columns[self._plan.assayed_as(assay)]) if row else None

        records = [
            record
            for record in self.records.values()
            if record.status != "withdrawn" and assay in {*record.result.values} - {*record.result.below}
        ]
        return forecasts(self._plan, assay, records, shown)

    def scores(self) -> dict[str, LabScore]:
        """By assay, for those that have a result for which there was an estimate."""
        return {assay: score(made) for assay in self._plan.assays if (made := self.forecasts(assay))}


def forecasts(
    plan: SensorPlan, assay: str, records: Sequence[LabRecord], shown_at: Callable[[float], Shown | None]
) -> list[Forecast]:
    """A forecast for each of the `records` that had a current estimate when it was sampled, in that order.

    Each record must have a value of the assay. `shown_at` gives the last row published by a time.
    """
    unreported = sorted(records, key=lambda record: record.result.reported_at, reverse=True)
    made: list[Forecast] = []
    latest: LabRecord | None = None
    for record in sorted(records, key=lambda record: record.result.sampled_at):
        time, value = record.result.sampled_at, record.result.values[assay]
        while unreported and _known(unreported[-1].result, time):
            known = unreported.pop()
            if not latest or known.result.sampled_at >= latest.result.sampled_at:
                latest = known
        shown = shown_at(time)
        if not (shown and 0 <= time - shown.row.estimate.time < plan.settings.interval):
            continue
        estimate, std = _estimate(record, assay, shown)
        if math.isfinite(estimate):
            same_batch = latest and (shown.row.batch is None or latest.result.sampled_at >= shown.row.batch)
            held = latest.result.values[assay] if latest and same_batch else None
            std = math.hypot(std, _lab_std(plan, assay, value))
            made.append(Forecast(record.result.id, time, value, estimate, std, held))
    return made


def _estimate(record: LabRecord, assay: str, shown: Shown) -> tuple[float, float]:
    estimate = shown.row.estimate
    if record.result.reported_at <= estimate.time:
        # It was reported at once, so the published row already holds it.
        return (record.expected or {}).get(assay, (math.nan, math.nan))
    return float(estimate.value[shown.column]), float(estimate.std[shown.column])


def _lab_std(plan: SensorPlan, assay: str, value: float) -> float:
    noise = next(c for c in plan.setup.channels if c.lab and c.name == assay)
    return max(noise.std.around(value), noise.min_std)


def _known(result: LabResult, time: float) -> bool:
    return result.reported_at <= time and result.sampled_at < time


def score(made: Sequence[Forecast]) -> LabScore:
    """`made` must not be empty. Its forecasts may come from several runs."""
    errors = [f.estimate - f.value for f in made]
    pairs = [(f.estimate - f.value, f.held - f.value) for f in made if f.held is not None]
    held = _rms([error for _, error in pairs]) if pairs else None
    return LabScore(
        results=len(made),
        rmse=_rms(errors),
        bias=sum(errors) / len(made),
        within_95=sum(abs(f.estimate - f.value) <= Z_95 * f.std for f in made) / len(made),
        compared=len(pairs),
        held_rmse=held,
        ratio=_rms([error for error, _ in pairs]) / held if held else None,
    )


def score_of_holding(plan: SensorPlan, assay: str, made: Sequence[Forecast]) -> LabScore | None:
    """With the held result as the estimate. Its interval is that of the two results' noise."""
    held = [
        f._replace(estimate=f.held, std=math.hypot(*(_lab_std(plan, assay, x) for x in (f.value, f.held))))
        for f in made
        if f.held is not None
    ]
    return score(held) if held else None


def _rms(errors: Sequence[float]) -> float:
    return math.hypot(*errors) / math.sqrt(len(errors))
