"""Sensors run over the same recorded runs and scored on the same values, beside three baselines."""

import itertools
import math
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from estimators import Spread
from estimators.estimator import Z_95
from estimators.setup import Errors
from estimators.values import Array
from service.commissioning.runs import Excerpt
from service.config.files import FileSettings
from service.config.loading import with_estimator
from service.config.plan import SensorPlan
from service.errors import UserError
from service.offline.lab_times import without_alarms
from service.offline.regression import LaggedTags, Results, counts_known, forecast
from service.offline.scoring import Forecast, Scorer
from service.sensing.sensor import Sensor
from service.sources.files import Wanted, open_data

BASELINES = HOLD, MODEL, REGRESSION = "hold last value", "model alone", "regression with bias"

# What estimates are compared with: true values, lab results, or each next online reading.
Reference = Literal["truth", "lab", "online"]
# By variable: the times and the true values.
Truth = Mapping[str, tuple[Array, Array]]

_NO_WEIGHT = Spread(1e30)  # a reading this noisy corrects nothing
_ROUNDING = 1e-5  # of a true value: what its file and two integrators may differ by
_OUTLIER = 10.0  # in median absolute errors: nearly 7 standard deviations of normal errors


class Criterion(NamedTuple):
    """The RMSE against `reference`, or with `median` the median absolute error."""

    reference: Reference
    median: bool = False


class Outlier(NamedTuple):
    """A lab result, in the model's unit, with its sampling time as the data write it."""

    assay: str
    value: float
    sampled_at: str


@dataclass
class Performance:
    """One contestant's, over all runs.

    errors    by reference and variable. All contestants' lists are of the same values; NaN is no estimate
    covered   for each lab result, whether it lay within the 95 % interval
    seconds   the processor time for its `frames`
    restarts  how often the estimator failed
    """

    errors: dict[tuple[Reference, str], list[float]] = field(default_factory=lambda: defaultdict(list))
    covered: list[bool] = field(default_factory=list)
    seconds: float = 0.0
    frames: int = 0
    restarts: int = 0


class Contest:
    """Starts with the baselines for `plan`. Sensors run from the start, and are scored after `after`."""

    def __init__(
        self, plan: SensorPlan, runs: Sequence[Excerpt], files: FileSettings, after: float = -math.inf
    ) -> None:
        self.plan, self.runs, self._after = plan, runs, after
        self._truths = [_read_truth(plan, run, files) for run in runs]
        self._scored: list[dict[str, list[Forecast]]] = []  # by run and assay, as the model alone saw them
        self.performances = {HOLD: Performance()}
        self.enter(MODEL, model_alone(plan))
        if any(run.lab for run in runs) and (plan.inputs or plan.measurements):
            self.performances[REGRESSION] = Performance()
            for assay in plan.assays:
                self._score_regression(assay)

    def enter(self, name: str, plan: SensorPlan) -> None:
        """Runs this sensor over all the runs, and scores it under `name`."""
        performance = Performance()
        for index, run in enumerate(self.runs):
            times, estimates, innovations, scorer = _run_sensor(plan, run, performance)
            if name == MODEL:
                self._score_hold(run, self._truths[index], times, estimates, scorer)
            for assay, scored in self._scored[index].items():
                ids, made = [each.id for each in scored], {each.id: each for each in scorer.forecasts(assay)}
                errors = [made[i].estimate - made[i].value if i in made else math.nan for i in ids]
                performance.errors["lab", assay] += errors
                performance.covered += [
                    abs(f.estimate - f.value) <= Z_95 * f.std for f in map(made.get, ids) if f
                ]
            self._score_series(performance, run, self._truths[index], times, estimates, innovations)
        self.performances[name] = performance

    def scores(self, criterion: Criterion) -> dict[str, dict[str, float]]:
        """By contestant and variable, in the model's units, over the values that the model alone estimates.

        It is NaN for a contestant that has no estimate of over a tenth of those. Empty if there are none.
        """
        statistic = _median_size if criterion.median else _root_mean_square
        results: dict[str, dict[str, float]] = {name: {} for name in self.performances}
        for (reference, variable), of_model in self.performances[MODEL].errors.items():
            if reference != criterion.reference or not (scored := np.isfinite(of_model)).any():
                continue
            for name, performance in self.performances.items():
                errors = np.array(performance.errors.get((reference, variable), [math.nan] * len(scored)))
                known = errors[scored & np.isfinite(errors)]
                enough = len(known) >= max(1, 0.9 * scored.sum() - 1)
                results[name][variable] = statistic(known) if enough else math.nan
        return results if results[MODEL] else {}

    def inexact(self, criterion: Criterion) -> list[str]:
        """The scored states and outputs that the model alone gets wrong by more than rounding.

        It may have a constant parameter exactly right, or a mass that only adds up its feed.
        """

        def rounding(name: str) -> float:
            truths = self._truths if criterion.reference == "truth" else []
            sizes = (np.nanmax(np.abs(truth[name][1]), initial=0) for truth in truths if name in truth)
            return _ROUNDING * float(max(sizes, default=0))

        errors, parameters = self.scores(criterion).get(MODEL, {}), self.plan.model.parameters
        return [name for name, error in errors.items() if name not in parameters and error > rounding(name)]

    def dominant_outliers(self) -> list[Outlier]:
        """The lab results that all contestants miss grossly, where they make up most of an assay's RMSE.

        Their squares are nearly the same for all, so they hide the differences. They are not left out, since
        a mistyped result cannot be told from an upset that nobody foresaw.
        """
        outliers: list[Outlier] = []
        for assay in self.plan.assays:
            sizes = [np.abs(each.errors["lab", assay]) for each in self.performances.values()]
            if not (sizes := [each for each in sizes if np.isfinite(each).any()]):
                continue
            far = np.nanmin(sizes, axis=0) > _OUTLIER * np.median(np.nanmedian(sizes, axis=1))
            if any(np.nansum(each[far] ** 2) > np.nansum(each[~far] ** 2) for each in sizes):
                results = (
                    Outlier(assay, each.value, run.data.format_time(each.sampled_at))
                    for run, scored in zip(self.runs, self._scored, strict=True)
                    for each in scored[assay]
                )
                outliers += itertools.compress(results, far)
        return outliers

    def count(self, reference: Reference, variable: str) -> int:
        """How many values the scores of this variable rest on."""
        return int(np.isfinite(self.performances[MODEL].errors[reference, variable]).sum())

    def _score_hold(
        self, run: Excerpt, truth: Truth, times: Array, model: Mapping[str, Array], scorer: Scorer
    ) -> None:
        """Also chooses the lab results that all are scored on: those with an earlier one to hold."""
        hold, scored, held = self.performances[HOLD], {}, {}
        for assay in self.plan.assays:
            made = [f for f in scorer.forecasts(assay) if f.held is not None and f.sampled_at > self._after]
            scored[assay] = made
            hold.errors["lab", assay] += [f.held - f.value for f in made if f.held is not None]
            held[assay] = _held(run, assay, times, model[assay])
        self._scored.append(scored)
        readings = np.array([frame.readings for frame in run.frames])
        changes = np.full_like(readings, math.nan)
        for column in range(len(self.plan.measurements)):
            rows = np.flatnonzero(np.isfinite(readings[:, column]))
            changes[rows[1:], column] = np.diff(readings[rows, column])
        # No one would hold a reading from before the batch.
        changes[1:][np.array([not frame.running for frame in run.frames[:-1]], bool)] = math.nan
        self._score_series(hold, run, truth, times, held, changes)

    def _score_regression(self, assay: str) -> None:
        """The runs are taken to follow one another, so that it also learns from the earlier ones."""
        training, queries, earlier = [], [], 0
        for run, truth, scored in zip(self.runs, self._truths, self._scored, strict=True):
            results = Results.of(run.lab, assay)
            drawn = [(each.sampled_at, each.value) for each in scored[assay]]
            true = [each for each in zip(*truth.get(assay, ((), ())), strict=True) if each[0] > self._after]
            times, values = np.array(drawn + true).reshape(-1, 2).T
            tags = LaggedTags(times, results.sampled_at, self.plan)
            for frame in run.frames:
                tags.add_frame(frame)
            known, known_then = (earlier + counts_known(results, at) for at in (results.sampled_at, times))
            training.append((tags.at(results.sampled_at), results.values, known))
            queries.append((tags.at(times), known_then, values, np.arange(len(times)) < len(drawn)))
            earlier += len(results.values)
        X, y, known = map(np.concatenate, zip(*training, strict=True))
        wanted, known_then, values, by_lab = map(np.concatenate, zip(*queries, strict=True))
        errors = forecast(X, y, known, wanted, known_then) - values
        self.performances[REGRESSION].errors["lab", assay] = errors[by_lab].tolist()
        if not by_lab.all():
            self.performances[REGRESSION].errors["truth", assay] = errors[~by_lab].tolist()

    def _score_series(
        self,
        performance: Performance,
        run: Excerpt,
        truth: Truth,
        times: Array,
        estimates: Mapping[str, Array],
        innovations: Array,
    ) -> None:
        for name, (at, true) in truth.items():
            if name in estimates:
                found = np.interp(at, times, estimates[name], left=math.nan, right=math.nan)
                performance.errors["truth", name] += (found - true)[at > self._after].tolist()
        for column, name in enumerate(self.plan.measurements):
            performance.errors["online", name] += innovations[
                times > max(self._after, times[0]), column
            ].tolist()


def _root_mean_square(errors: Array) -> float:
    return math.hypot(*errors) / math.sqrt(len(errors))


def _median_size(errors: Array) -> float:
    return float(np.median(np.abs(errors)))


def _run_sensor(
    plan: SensorPlan, run: Excerpt, performance: Performance
) -> tuple[Array, dict[str, Array], Array, Scorer]:
    """The frames' times, the published estimates by name, the innovations by channel, and the lab scores."""
    sensor, scorer = Sensor(plan), Scorer(plan, run.lab)
    rows = {frame.time: row for row, frame in enumerate(run.frames)}
    values = np.full((len(rows), len(sensor.quantities)), math.nan)
    innovations = np.full((len(rows), len(plan.setup.channels)), math.nan)
    began, faults = time.process_time(), set()
    for count, entry in enumerate(run.entries):
        scorer.add(update := sensor.handle(entry))
        faults |= {alarm.id for alarm in update.alarms.values() if alarm.kind == "estimator_fault"}
        if update.published:
            values[row := rows[update.published.estimate.time]] = update.published.estimate.value
            if update.evidence:
                innovations[row, update.evidence.channels] = update.evidence.innovation
        if count == 1:
            # The first steps compile the model.
            began = time.process_time()
    scorer.add(sensor.finish())
    performance.seconds += time.process_time() - began
    performance.frames += len(rows)
    performance.restarts += len(faults)
    names = [quantity.name for quantity in sensor.quantities]
    return np.array(list(rows)), dict(zip(names, values.T, strict=True)), innovations, scorer


def model_alone(plan: SensorPlan) -> SensorPlan:
    """Readings still give the initial values that name them, but they correct nothing."""
    plan = without_alarms(with_estimator(plan, "ekf"))
    channels = tuple(replace(channel, std=_NO_WEIGHT) for channel in plan.setup.channels)
    # With no uncertainty either, as one that grew unchecked would leave outputs undefined.
    setup, declared = plan.setup, {**plan.model.states, **plan.model.parameters}
    priors = dict(setup.priors) | {
        name: replace(setup.prior(name), std=Spread(1e-9 * declared[name].scale), drift=Spread(0.0))
        for name in (*plan.model.states, *setup.estimated)
    }
    setup = replace(setup, channels=channels, priors=priors, errors=Errors())
    return replace(plan, setup=setup, settings=plan.settings.model_copy(update={"learn_noise": False}))


def _held(run: Excerpt, assay: str, times: Array, model: Array) -> Array:
    """The latest-sampled result reported by each time; before the first, the model's starting value."""
    held, latest = np.full(len(times), next(iter(model[np.isfinite(model)]), math.nan)), -math.inf
    for result in sorted(run.lab, key=lambda result: result.reported_at):
        if assay in result.values and assay not in result.below and result.sampled_at >= latest:
            held[np.searchsorted(times, result.reported_at) :] = result.values[assay]
            latest = result.sampled_at
    return held


def _read_truth(plan: SensorPlan, run: Excerpt, files: FileSettings) -> Truth:
    if not run.files.truth:
        return {}
    names = [*plan.model.states, *plan.model.outputs, *plan.setup.estimated]
    wanted = [Wanted(name, (name,), plan.model.variables[name].unit, required=False) for name in names]
    data, series = open_data([run.files.truth], wanted, files), defaultdict(list)
    for at, values in data.rows():
        if at > run.frames[-1].time:
            break
        for name, value in values.items() if at >= run.frames[0].time else ():
            series[name].append((at, value))
    if not series or (data.elapsed, data.zoned) != (run.data.elapsed, run.data.zoned):
        raise UserError(
            f"{run.files.truth} runs from {data.format_time(data.start)} to {data.format_time(data.end)}, "
            f"but the data start at {run.data.format_time(run.data.start)}. Give both on the same clock."
        )
    return {
        name: (np.array(series[name])[:, 0], np.array(series[name])[:, 1]) for name in names if name in series
    }
