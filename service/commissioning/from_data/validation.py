"""Builds the sensor. One that is fitted to two thirds of the results is first scored on the last third."""

import math
import tempfile
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from estimators import Frame
from estimators.estimator import Z_95
from estimators.identification import Identified, identify
from service.commissioning.contest import HOLD, REGRESSION
from service.commissioning.from_data.history import Assay, History
from service.commissioning.from_data.writing import SensorFiles, sensor_files
from service.commissioning.text import counted, number, printable, table
from service.config.loading import configure
from service.offline.recorded import RecordedRun
from service.offline.regression import LaggedTags, Results, forecast_at
from service.offline.scoring import Forecast, Scorer
from service.sensing.entries import LabResult
from service.sensing.sensor import Sensor
from service.times import span

# The trial sensor starts this many results before those that are scored, to find its bias.
_RUN_IN = 12
# A share of the error of holding. Less of a gain than this is not worth a sensor, and may be chance.
_WORTHWHILE = 0.95
_POOR_COVERAGE = 0.75


def build_sensor(
    history: History,
    paths: tuple[Sequence[Path], Path],
    files: Mapping[str, Any],
    on_progress: Callable[[float], None],
) -> tuple[SensorFiles, list[str]]:
    """The sensor from all the results, and the lines of its report.

    `paths` are those of the data and the lab, and `files` is the [files] table to carry over.
    """
    early, whole = [], []
    for done, assay in enumerate(history.assays, 1):
        cut = _cut(assay)
        early.append(identify(history.grid, assay.sampled_at[:cut], assay.values[:cut]))
        on_progress(0.8 * (done - 0.6) / len(history.assays))
        whole.append(identify(history.grid, assay.sampled_at, assay.values))
        on_progress(0.8 * done / len(history.assays))
    trial, lines = sensor_files(history, early, files), []
    scorer, run = _run(history, trial, paths)
    for assay, found in zip(history.assays, whole, strict=True):
        name = trial.assays[assay.column]
        lines += ["", *_described(history, assay, found), ""]
        lines += _scored(history, assay, found, scorer.forecasts(name), Results.of(run.lab, name))
    return sensor_files(history, whole, files), lines


def _cut(assay: Assay) -> int:
    """The index of the first result to score. It has a new sampling time, so that no replicate is fitted."""
    times = np.unique(assay.sampled_at)
    return int(assay.sampled_at.searchsorted(times[2 * len(times) // 3]))


def _run(
    history: History, trial: SensorFiles, paths: tuple[Sequence[Path], Path]
) -> tuple[Scorer, RecordedRun]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.py").write_text(trial.model, encoding="utf-8")
        configuration = configure(tomllib.loads(trial.config), Path(folder, "config.toml"))
    plan = configuration.one(None)
    run = RecordedRun(plan, *paths, configuration.settings.files)
    start = min(assay.sampled_at[max(_cut(assay) - _RUN_IN, 0)] for assay in history.assays)
    end = max(assay.sampled_at[-1] for assay in history.assays) + plan.settings.interval
    sensor, scorer = Sensor(plan), Scorer(plan, run.lab)
    for entry in run.entries():
        if isinstance(entry, LabResult) or (isinstance(entry, Frame) and start <= entry.time <= end):
            scorer.add(sensor.handle(entry))
    scorer.add(sensor.finish())
    return scorer, run


def _described(history: History, assay: Assay, found: Identified) -> Iterator[str]:
    name = printable(assay.column)
    subject = f"The logarithm of {name}" if found.logarithm else name
    if not found.terms:
        yield f"No tag explains {name}, so its sensor only filters the lab's results."
    else:
        yield f"{subject} follows these tags, the strongest first:"
        rows = [
            [
                history.tags[response.tag].column + ", logarithm" * response.logarithm,
                f"{number(gain)} ± {number(std, 2)}",
                *(span(time) if time else "-" for time in (response.delay, response.lag)),
            ]
            for response, gain, std in found.terms
        ]
        yield from table([["tag", "gain", "dead time", "lag"], *rows])
    if count := int(found.blunders.sum()):
        first = int(found.blunders.argmax())
        example = f"{number(assay.values[first], 4)} at {history.data.format_time(assay.sampled_at[first])}"
        yield f"Set aside as probably wrong: {counted(count, 'result')}, such as {example}."


def _scored(
    history: History, assay: Assay, found: Identified, made: Sequence[Forecast], results: Results
) -> Iterator[str]:
    first, wrong = assay.sampled_at[_cut(assay)], set(assay.sampled_at[found.blunders].tolist())
    made = [each for each in made if each.sampled_at >= first and each.sampled_at not in wrong]
    if not (made := [each for each in made if each.held is not None]):
        yield "Warning: no result could be scored, so this sensor is unproven. Replay it to see."
        return
    times, values = np.array([(each.sampled_at, each.value) for each in made]).T
    tags, grid = LaggedTags(times, results.sampled_at), history.grid
    for frame, row in enumerate(grid.values):
        tags.add(grid.start + frame * grid.interval, row)
    estimates = {
        "this sensor": np.array([each.estimate for each in made]),
        REGRESSION: forecast_at(tags, results, times),
        HOLD: np.array([each.held for each in made]),
    }
    errors = {name: math.sqrt(np.mean((each - values) ** 2)) for name, each in estimates.items()}
    covered = np.mean([abs(each.estimate - each.value) <= Z_95 * each.std for each in made])
    yield (
        f"Fitted to the results before {history.data.format_time(first)}, and scored on the "
        f"{len(made)} later ones that seem right:"
    )
    rows = [[name, number(error), ""] for name, error in errors.items()]
    rows[0][2] = f"{100 * covered:.0f} %"
    yield from table([["", "RMSE", "in 95 % band"], *rows])
    if covered < _POOR_COVERAGE:
        yield "Warning: its intervals miss too many of these results. Look at a replay before you trust it."
    if not errors["this sensor"] < _WORTHWHILE * errors[HOLD]:
        yield (
            f"Warning: it does not beat holding the last result of {printable(assay.column)}. Check the "
            "files' time zones and the sampling times, and look for tags that drive it."
        )
