"""`polysense.tune` and `polysense.compare`."""

import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd

from polysense._arguments import (
    Config,
    TableFiles,
    Tables,
    configuration_of,
    user_errors,
    with_objects,
    workspace,
)
from service.commissioning.compare import compare_estimators
from service.commissioning.contest import Contest
from service.commissioning.ranking import deciding_criterion, ranking, relative_errors
from service.commissioning.rewriting import moved_paths, rewritten
from service.commissioning.runs import RunFiles, name_runs
from service.commissioning.tuning_run import TuneOptions, tune_sensor
from service.config.loading import Configuration, configure
from service.errors import UserError


class Tuning(Mapping[str, Any]):
    """The tuned configuration as a dict, which `replay`, `compare` and `SoftSensor` take.

    Attributes:
        report: What the command prints.
        scores: As in a `Comparison`, on the data that were not fitted. Empty if all were.
    """

    def __init__(self, configuration: Configuration, report: str, scores: pd.DataFrame) -> None:
        self._configuration, self.report, self.scores = configuration, report, scores
        self._document: dict[str, Any] = with_objects(tomllib.loads(configuration.text), configuration.models)

    def __getitem__(self, key: str) -> Any:
        return self._document[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._document)

    def __len__(self) -> int:
        return len(self._document)

    def __repr__(self) -> str:
        return self.report

    def save(self, path: str | os.PathLike[str], model: str | None = None) -> None:
        """Write it as a new TOML file, for `polysense serve`.

        Args:
            path: Where. It must not exist.
            model: For a Model object, where the file will find it, such as "reactor.py:model".
        """
        path, configuration = Path(path), self._configuration
        changes = moved_paths(configuration, path.parent)
        for name, plan in configuration.sensors.items():
            if plan.settings.model in configuration.models:
                if not model:
                    raise UserError(
                        'a Model object cannot be saved. Put it in a file, and add model="FILE.py:NAME".'
                    )
                changes["sensors", name, "model"] = model
        if path.exists():
            raise UserError(f"{path} exists already. Choose another path, or remove it first.")
        text = rewritten(configuration.text, changes)
        with user_errors():
            configure(tomllib.loads(text), path)
        path.write_text(text, encoding="utf-8")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Estimators beside the baselines.

    Attributes:
        scores: A row for each, the best first: each variable's RMSE in the model's units, and `vs model`.
            They are against the truth if that was given, else the lab, else the next online reading.
        report: What the command prints. Where a few wild lab results dominate the RMSE, it names them and
            ranks by median errors too.
    """

    scores: pd.DataFrame
    report: str

    def __repr__(self) -> str:
        return self.report


def tune(
    config: Config,
    data: Tables,
    lab: Tables | None = None,
    *,
    fit: str | Sequence[str] = (),
    keep: str | Sequence[str] = (),
    lab_only: bool = False,
    hold_out: bool = True,
    separate: bool = False,
    frames: int = 20_000,
    sensor: str | None = None,
    progress: bool = True,
) -> Tuning:
    """Fit the noise settings, and any constants that you choose, to recorded data.

    Args:
        config, data, sensor, progress: As for `replay`.
        lab: As for `replay`. A list with one for each of `data` makes each pair a run.
        fit: Parameters to fit too, such as "k", "k=20%" with a prior, or "u.delay".
        keep: Noise settings to leave, such as "T", "lab", "drift" or "all".
        lab_only: Fit so as to predict the lab's results, and not the online readings.
        hold_out: Keep the last run, or the last quarter of a single one, to score on.
        separate: Each of `data` is a run of its own.
        frames: The most frames to use, up to 200,000.
    """
    lines: list[str] = []
    with workspace("Fitting", progress) as (files, on_progress):
        configuration = configuration_of(config)
        options = TuneOptions(_as_list(fit), _as_list(keep), lab_only, hold_out, frames)
        runs, saved = _runs(files, data, lab, None, separate), list[str]()
        plan, out = configuration.one(sensor), Path("config.toml")
        contest = tune_sensor(
            configuration, plan, runs, options, out, lines.extend, on_progress, saved.append
        )
        tuned = configure(tomllib.loads(saved[0]), out, configuration.models, saved[0])
        return Tuning(tuned, files.without_folder("\n".join(lines)), _scores(contest))


def compare(
    config: Config,
    data: Tables,
    lab: Tables | None = None,
    *,
    truth: Tables | None = None,
    estimators: str | Sequence[str] = (),
    score_from: datetime | float | str | None = None,
    separate: bool = False,
    frames: int | None = None,
    sensor: str | None = None,
    progress: bool = True,
) -> Comparison:
    """Rank the estimators on recorded data, beside the last lab value, a regression and the model alone.

    Args:
        config, data, lab, separate, sensor, progress: As for `tune`.
        truth: True values, under the model's names and in its units.
        estimators: Their names. By default all that suit the model.
        score_from: Score only from this time on: a datetime, or elapsed seconds.
        frames: The most frames to use: by default 10,000, or 200,000 with `score_from`.
    """
    lines: list[str] = []
    with workspace("Comparing", progress) as (files, on_progress):
        configuration = configuration_of(config)
        runs = _runs(files, data, lab, truth, separate)
        start = None if score_from is None else str(score_from)
        contest = compare_estimators(
            configuration,
            configuration.one(sensor),
            runs,
            _as_list(estimators),
            start,
            frames,
            lines.extend,
            on_progress,
        )
        return Comparison(_scores(contest), files.without_folder("\n".join(lines)))


def _as_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _runs(
    files: TableFiles, data: Tables, lab: Tables | None, truth: Tables | None, separate: bool
) -> list[RunFiles]:
    paths = files.paths(data, "data"), files.paths(lab, "lab", "sampled_at"), files.paths(truth, "truth")
    return name_runs(*paths, separate, None)


def _scores(contest: Contest | None) -> pd.DataFrame:
    if not (contest and (criterion := deciding_criterion(contest))):
        return pd.DataFrame()
    criterion = criterion._replace(median=False)
    scores = pd.DataFrame.from_dict(contest.scores(criterion), orient="index")
    scores["vs model"] = pd.Series(relative_errors(contest, criterion))
    return scores.loc[ranking(contest, criterion)]
