"""`polysense.replay`."""

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from polysense._arguments import Config, Table, Tables, configuration_of, workspace
from service.config.loading import with_estimator
from service.config.plan import SensorPlan
from service.offline import replay as offline
from service.offline.recorded import RecordedRun
from service.sensing.updates import LabRecord
from service.sources.files import DataSet

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """What a sensor said of a recorded run. Numbers are in the model's units.

    Attributes:
        estimates: What was published at each `time`: `quality`, then `NAME` and `NAME_std`.
        revised: The same with late lab results and filled gaps.
        smoothed: The same given the later data too, if that was asked for.
        alarms: A row for each alarm, as in alarms.csv, with its `message`.
        lab: A row for each result: its `status`, each assay's value, and `NAME_expected` from before it.
        summary: The contents of summary.json.
    """

    estimates: pd.DataFrame
    revised: pd.DataFrame
    smoothed: pd.DataFrame | None
    alarms: pd.DataFrame
    lab: pd.DataFrame
    summary: dict[str, Any]
    _plan: SensorPlan
    _report: str

    def plot(self, *variables: str) -> "Figure":
        """Trends of the `variables`, by default the key ones, in the units on display."""
        from polysense._plots import trends

        return trends(
            self._plan,
            self.estimates,
            self.revised if self.smoothed is None else self.smoothed,
            self.lab,
            self.alarms,
            variables,
        )

    def write_report(self, path: str | os.PathLike[str]) -> None:
        """Save the command's report.html at `path`."""
        Path(path).write_text(self._report, encoding="utf-8", newline="")

    def __repr__(self) -> str:
        return "\n".join([f"Replay of {self._plan.name}", *offline.findings_in_words(self.summary)])


def replay(
    config: Config,
    data: Tables,
    lab: Table | None = None,
    *,
    sensor: str | None = None,
    estimator: str | None = None,
    smooth: bool = False,
    progress: bool = True,
) -> Replay:
    """Run a sensor over recorded data, exactly as it would have run live.

    Args:
        config: The path of a configuration, the same as a dict, or one sensor's table as a dict.
        data: A DataFrame or path, or a list of them for one run. Values are in the entries' units. The time
            is the index or a column: datetimes, or elapsed seconds.
        lab: The results, with `sampled_at` as the index or a column, and `reported_at` if that is known.
        sensor: Which one, if the configuration has several.
        estimator: Another estimator's name, to try it with its default options.
        smooth: Whether to work out `smoothed` too.
        progress: Whether to show how far it has come.

    Warns of whatever makes the estimates doubtful, as the command does.
    """
    with workspace("Replaying", progress) as (files, on_progress):
        configuration = configuration_of(config)
        plan = with_estimator(configuration.one(sensor), estimator)
        paths, labs = files.paths(data, "data"), files.paths(lab, "lab", "sampled_at")
        run = RecordedRun(plan, paths, offline.one_lab_file(labs), configuration.settings.files)
        findings = offline.replay(run, files.folder, on_progress, smooth)
        summary = dict(findings.summary)
        summary |= {key: [*map(files.without_folder, summary[key])] for key in ("notes", "warnings")}

        def read(name: str, times: Sequence[str] = ("time",)) -> pd.DataFrame:
            frame = pd.read_csv(
                files.folder / f"{name}.csv",
                keep_default_na=False,
                na_values=[""],
            )
            return _with_times(frame, times, run.data, files.zone)

        alarms = read("alarms", ("raised_at", "cleared_at", "onset"))
        result = Replay(
            read("estimates"),
            read("revised"),
            read("smoothed") if smooth else None,
            alarms.assign(message=[alarm.message for alarm in findings.alarms]),
            _with_times(
                _lab(plan, findings.lab, run.data), ("sampled_at", "reported_at"), run.data, files.zone
            ),
            summary,
            plan,
            files.without_folder((files.folder / "report.html").read_text(encoding="utf-8")),
        )
    for warning in *plan.warnings, *summary["warnings"]:
        warnings.warn(warning, stacklevel=2)
    return result


def _lab(plan: SensorPlan, records: Iterable[LabRecord], data: DataSet) -> pd.DataFrame:
    columns = ["id", "sampled_at", "reported_at", "status", "reason"]
    columns += [assay + part for assay in plan.assays for part in ("", "_expected", "_expected_std")]
    rows = []
    for result, status, reason, expected, _ in sorted(records, key=lambda each: each.result.sampled_at):
        times = map(data.format_time, (result.sampled_at, result.reported_at))
        row: dict[str, object] = dict(zip(columns, (result.id, *times, status, reason), strict=False))
        for assay, (value, std) in (expected or {}).items():
            row |= {f"{assay}_expected": value, f"{assay}_expected_std": std}
        rows.append(row | dict(result.values))
    return pd.DataFrame(rows, columns=columns)


def _with_times(
    frame: pd.DataFrame, columns: Sequence[str], data: DataSet, zone: tzinfo | None
) -> pd.DataFrame:
    """With these columns as the data gave their times: elapsed seconds, or dates with or without a zone."""
    for name in columns:
        if data.elapsed:
            frame[name] = frame[name].astype(float)
        else:
            times = pd.to_datetime(frame[name], format="ISO8601", utc=data.zoned)
            frame[name] = times.dt.tz_convert(zone or data.zone or "UTC") if data.zoned else times
    return frame
