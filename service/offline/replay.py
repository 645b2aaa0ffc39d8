"""Runs a sensor over a recorded run, and writes what it said."""

import contextlib
import csv
import json
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from estimators import Frame
from service.errors import UserError
from service.live.flags import flags_of
from service.offline.innovations import InnovationChecks
from service.offline.lab_times import misplaced_lab
from service.offline.recorded import RecordedRun
from service.offline.regression import LaggedTags, Results, forecast_at
from service.offline.scoring import Forecast, LabScore, Scorer
from service.offline.smoothing import ReplaySmoother
from service.outputs.columns import csv_header, csv_line
from service.outputs.report import Findings, write_report
from service.sensing.sensor import Sensor
from service.sensing.updates import Alarm, Row, Update
from service.thinning import Thinner, series_of

_UPDATES_BETWEEN_FLUSHES = 512
_CHART_SLOTS = 1000
_REASONS_KEPT = 5
# The regression keeps the lagged tags of each result, so only this many are given to it.
_MOST_REGRESSED = 5000
# Shares of the lab results within the 95 % interval. Below these, we warn, and we check the lab's times.
_POOR_COVERAGE, _DOUBTFUL_COVERAGE = 0.75, 0.85


def updates(sensor: Sensor, run: RecordedRun, baselines: Sequence[LaggedTags] = ()) -> Iterator[Update]:
    """Runs the sensor over the whole run. The `baselines` are given the same frames."""
    for entry in run.entries():
        if isinstance(entry, Frame):
            for tags in baselines:
                tags.add_frame(entry)
        yield sensor.handle(entry)
    yield sensor.finish()


def replay(
    run: RecordedRun, folder: Path, on_progress: Callable[[float], None], smooth: bool = False
) -> Findings:
    """Writes the result files into `folder`. `on_progress` is told the share that is done, from 0 to 1."""
    plan, data = run.plan, run.data
    sensor, scorer = Sensor(plan), Scorer(plan, run.lab)
    alarms: dict[str, Alarm] = {}
    grades: Counter[str] = Counter()
    results = {assay: Results.of(run.lab[-_MOST_REGRESSED:], assay) for assay in plan.assays if plan.online}
    baselines = {
        assay: LaggedTags(x.sampled_at, x.sampled_at, plan) for assay, x in results.items() if len(x.values)
    }

    def thinner(columns: Sized) -> Thinner:
        return Thinner((data.end - data.start) / _CHART_SLOTS, plan.settings.interval, len(columns))

    innovations = thinner(plan.measurements)
    checks = InnovationChecks(plan, innovations)
    histories = _Histories(data.format_time, thinner(sensor.quantities), thinner(sensor.quantities))
    smoother, smoothed = ReplaySmoother(sensor) if smooth else None, thinner(sensor.quantities)
    with contextlib.ExitStack() as stack:
        names = ["estimates.csv", "revised.csv", *["smoothed.csv"] * smooth]
        files = [
            stack.enter_context((folder / name).open("w", encoding="utf-8", newline="")) for name in names
        ]
        for file in files:
            file.write(csv_header(sensor.quantities))

        def flush(final_until: float) -> None:
            final = histories.flush(files[0], files[1], final_until)
            if smoother and (rows := list(smoother.add(final, last=final_until == math.inf))):
                files[2].writelines(csv_line(row, data.format_time) for row in rows)
                smoothed.add(series_of(rows))

        for count, update in enumerate(updates(sensor, run, [*baselines.values()])):
            histories.add(update)
            scorer.add(update)
            if update.published:
                if frame := sensor.timeline.past.frames.last:
                    grades[frame.grade] += 1
                checks.add(update.evidence, update.published.estimate.time)
            alarms |= update.alarms
            if count % _UPDATES_BETWEEN_FLUSHES == 0:
                flush(sensor.timeline.final_until)
                on_progress(data.progress())
        flush(math.inf)
    if not histories.qualities:
        raise UserError(f"the sensor never started: {_why_never_started(run)}")
    _write_alarms(folder / "alarms.csv", list(alarms.values()), data.format_time)
    scores, statuses = scorer.scores(), Counter[str](record.status for record in scorer.records.values())
    summary = {
        "sensor": plan.name,
        "model": plan.model.name,
        "estimator": plan.method.name,
        "smoothed": smooth,
        "frames": histories.qualities.total(),
        "quality": dict(histories.qualities),
        "reasons": dict(histories.reasons.most_common(_REASONS_KEPT)),
        "lab": dict(statuses),
        "alarms": dict(Counter(alarm.kind for alarm in alarms.values())),
        "lab_scores": {
            assay: score._asdict()
            | _against_regression(scorer.forecasts(assay), baselines.get(assay), results.get(assay))
            for assay, score in scores.items()
        },
        "innovations": {name: check._asdict() for name, check in checks.results().items()},
        "warnings": [*_warnings(run, statuses, scores), *_unlisted_grades(list(plan.grades), grades)],
        "notes": run.notes(with_warnings=False),
    }
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    series = (
        histories.published.result(),
        (smoothed if smooth else histories.revised).result(),
        innovations.result(),
    )
    findings = Findings(summary, sensor.quantities, *series, [*scorer.records.values()], [*alarms.values()])
    write_report(folder / "report.html", plan, data, findings)
    return findings


def findings_in_words(summary: Mapping[str, Any]) -> Iterator[str]:
    """The lines that the command prints, from the content of summary.json."""

    def counts(title: str) -> str:
        listed = ", ".join(f"{count} {name}" for name, count in summary[title].items())
        return f"{title.capitalize()}: {listed or 'none'}"

    yield counts("quality")
    for reason, frames in summary["reasons"].items():
        yield f"  {frames} of {summary['frames']} frames: {reason}"
    yield counts("lab")
    for assay, score in summary["lab_scores"].items():
        line = (
            f"  {assay}: RMSE {score['rmse']:.3g}, {100 * score['within_95']:.0f} % within the 95 % interval"
        )
        if score["ratio"] is not None:
            line += f", {score['ratio']:.2g} times the error of holding the last result"
        if score["regression_ratio"] is not None:
            line += f" and {score['regression_ratio']:.2g} times that of a regression with a bias update"
        yield line
    if suspects := summary["lab"].get("suspect"):
        yield f"  These scores include the suspect results ({suspects}). If those are wrong, remove them."
    yield counts("alarms")
    for name, check in summary["innovations"].items():
        if check["verdict"] not in ("consistent", "too_few"):
            yield f"Readings of {name}: {check['advice']}"


def one_lab_file(paths: Sequence[Path]) -> Path | None:
    if len(paths) > 1:
        raise UserError(
            f"--lab is given {len(paths)} times, but a replay has one lab file. Join them into one."
        )
    return paths[0] if paths else None


def _against_regression(
    made: Sequence[Forecast], tags: LaggedTags | None, results: Results | None
) -> dict[str, float | None]:
    """The regression's RMSE, and ours divided by it, on the results that had an earlier one."""
    drawn = set(results.sampled_at.tolist()) if results else set()
    rows = [(f.sampled_at, f.value, f.estimate) for f in made if f.held is not None and f.sampled_at in drawn]
    times, values, estimates = np.array(rows).reshape(-1, 3).T
    theirs = forecast_at(tags, results, times) - values if tags and results and rows else times * math.nan
    if not (total := math.hypot(*theirs[(both := np.isfinite(theirs))])):
        return {"regression_rmse": None, "regression_ratio": None}
    ours = math.hypot(*(estimates - values)[both])
    return {"regression_rmse": total / math.sqrt(both.sum()), "regression_ratio": ours / total}


def _why_never_started(run: RecordedRun) -> str:
    plan = run.plan
    frame = next((entry for entry in run.entries() if isinstance(entry, Frame) and entry.running), None)
    if not frame:
        place = f"sensors.{plan.name}.{'batch' if plan.batch else 'running'}"
        return f"no row meets the condition in {place}. Compare it with its column's values."
    reasons = [f"{name} ({reason})" for name, reason in frame.faults if name in plan.setup.sources]
    awaited = " and ".join(reasons or sorted(plan.setup.sources))
    return f"it needs a usable value of {awaited}. Check the column and its unit."


def _warnings(run: RecordedRun, statuses: Counter[str], scores: Mapping[str, LabScore]) -> Iterator[str]:
    """Reasons not to believe these estimates, whatever their quality says."""
    yield from run.warnings
    if not run.lab_file:
        if run.plan.assays:
            yield "There was no --lab, so no lab result corrected or checked these estimates."
        return
    if not (statuses["applied"] or statuses["suspect"]):
        yield f"No result in {run.lab_file} was used. Check its dates, time zone and max_lab_delay."
    # This takes another pass over the data, so it is spared where all is well.
    coverage = min((score.within_95 for score in scores.values()), default=0)
    doubtful = min(coverage, statuses["applied"] / max(statuses.total(), 1)) < _DOUBTFUL_COVERAGE
    if doubtful and (misplaced := misplaced_lab(run.plan, run.entries(), run.lab)):
        yield misplaced
    for assay, score in scores.items():
        if score.within_95 < _POOR_COVERAGE:
            yield (
                f"The intervals of {assay} miss the lab's results too often. "
                "Check the units and the lab's time zone, then run `polysense tune`."
            )


def _unlisted_grades(listed: Sequence[str], seen: Counter[str]) -> Iterator[str]:
    """A mistyped name would otherwise switch its limits off without a word."""
    others = sum(count for grade, count in seen.items() if grade not in listed)
    if others and (unseen := [grade for grade in listed if grade not in seen]):
        yield (
            f"{others} frames are of a grade that is not configured, and none is of {', '.join(unseen)}. "
            "Check the names under `grades`."
        )


class _Histories:
    """Writes estimates.csv and revised.csv, and counts the qualities and their reasons.

    A revised row is written once the timeline can no longer reach it, so memory stays flat.
    """

    def __init__(self, format_time: Callable[[float], str], published: Thinner, revised: Thinner) -> None:
        self.published, self.revised = published, revised
        self.qualities: Counter[str] = Counter()
        self.reasons: Counter[str] = Counter()
        self._wordings: dict[tuple[str, str], str] = {}
        self._format_time = format_time
        self._new: list[Row] = []
        self._open: dict[float, Row] = {}
        self._lines: dict[float, tuple[Row, str]] = {}

    def add(self, update: Update) -> None:
        for row in update.revised:
            self._open[row.estimate.time] = row
        if update.published:
            self._new.append(update.published)

    def flush(self, published: TextIO, revised: TextIO, final_until: float) -> list[Row]:
        """Gives the revised rows that it has written."""
        if self._new:
            lines = {row.estimate.time: (row, csv_line(row, self._format_time)) for row in self._new}
            published.writelines(line for _, line in lines.values())
            self.published.add(series_of(self._new))
            self.qualities.update(row.quality for row in self._new)
            for row in self._new:
                if row.reasons:
                    self._count_reasons(row)
            self._lines |= lines
            self._new = []
        if final := [self._open.pop(time) for time in sorted(self._open) if time <= final_until]:
            revised.writelines(map(self._revised_line, final))
            self.revised.add(series_of(final))
        return final

    def _count_reasons(self, row: Row) -> None:
        """Those with one code and subject are one reason, under the words in which it was first given."""
        wordings = [
            self._wordings.setdefault((flag.code, flag.subject), reason)
            for flag, reason in zip(flags_of(row), row.reasons, strict=True)
        ]
        self.reasons.update(dict.fromkeys(wordings, 1))

    def _revised_line(self, row: Row) -> str:
        first, line = self._lines.pop(row.estimate.time, (None, ""))
        return line if first is row else csv_line(row, self._format_time)


def _write_alarms(path: Path, alarms: list[Alarm], format_time: Callable[[float], str]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["raised_at", "cleared_at", "kind", "subject", "onset", "size", "causes", "advice"])
        for alarm in alarms:
            cleared = "" if alarm.cleared_at is None else format_time(alarm.cleared_at)
            size = "" if alarm.size is None else f"{alarm.size:.6g}"
            raised, onset = format_time(alarm.raised_at), format_time(alarm.onset)
            causes = ";".join(f"{subject}={probability:.3g}" for subject, probability in alarm.causes)
            writer.writerow([raised, cleared, alarm.kind, alarm.subject, onset, size, causes, alarm.advice])
