"""Every tag of an export, screened and on the grid that a sensor would use, and the lab's results."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estimators.identification import FEWEST_RESULTS, Tags
from estimators.identification.candidates import usual_spacing
from estimators.values import Array
from plant_models.errors import suggest
from service.commissioning.text import counted, listed
from service.config.files import FileSettings
from service.errors import UserError
from service.sources.files import DataSet, LabFile, open_data, read_lab
from service.sources.files.context import quoted
from service.sources.files.units import split_suffix
from service.times import span

MOST_TAGS, MOST_ASSAYS, MOST_RESULTS, MOST_FRAMES = 100, 4, 500, 40_000
# With a row for each lab sample at irregular times, this many are allowed, so that each row falls on a frame.
_MOST_FRAMES_FOR_ODD_TIMES = 300_000
_MOST_ROWS = 100_000
# A third more than a fit needs, to score it on.
_FEWEST_RESULTS = FEWEST_RESULTS * 3 // 2 + 1
_FRAMES_PER_RESULT = 60
_ROUND_SECONDS = (1, 2, 5, 10, 15, 30), (1, 2, 3, 5, 6, 10, 12, 15, 20, 30), (1, 2, 3, 4, 6, 8, 12, 24)
_INTERVALS = [count * 60.0**power for power, counts in enumerate(_ROUND_SECONDS) for count in counts]
# A tag is believed within this many widths of its usual range, and must be so for this share of the time.
_MARGIN, _USABLE = 3.0, 0.8
# Below this share of its usual low, a tag that is otherwise positive is stopped or broken.
_STOPPED = 0.2


class Tag(NamedTuple):
    """A column of the data. A value beyond `low` or `high` is taken as faulty."""

    column: str
    unit: str
    low: float
    high: float


class Assay(NamedTuple):
    """Its results in order of sampling."""

    column: str
    unit: str
    sampled_at: Array
    values: Array


@dataclass(frozen=True)
class History:
    """`grid` has a column for each of `tags`.

    averaged  whether a frame has several rows; if not, each row counts at its own instant
    running   the tag that is below its `low` while the plant stands still, if there is such a one
    """

    data: DataSet
    lab: LabFile
    tags: list[Tag]
    assays: list[Assay]
    grid: Tags
    averaged: bool
    running: Tag | None
    notes: list[str]


def read_history(
    paths: Sequence[Path], lab_file: Path, chosen: Sequence[str], ignored: Sequence[str], files: FileSettings
) -> History:
    """`chosen` are the lab's columns to model, by default all, and `ignored` are tags never to use."""
    data = open_data(paths, None, files)
    lab = read_lab(lab_file, None, files, data.elapsed, zoned=data.zoned)
    notes = [*data.notes(), *lab.notes, *(f"Warning: {each}" for each in (*data.warnings, *lab.warnings))]
    assays = _assays(data, lab, lab_file, chosen, notes)
    left_out = {
        *(assay.column for assay in assays),
        *(_column("--ignore", name, data.names) for name in ignored),
    }
    columns = [name for name in data.names if name not in left_out]
    if lab_file.resolve() in {path.resolve() for path in paths} and not ignored:
        notes.append(
            f"Warning: all other columns of {lab_file} are taken for online tags. "
            "Name any that the lab determines with --ignore, or the sensor cannot run live."
        )
    if not 0 < len(columns) <= MOST_TAGS:
        fix = "Export fewer tags" if columns else "If one file has both, name the lab's columns with --assay"
        raise UserError(f"the data have {len(columns)} tags, and init takes 1 to {MOST_TAGS}. {fix}.")
    samples = np.unique(np.concatenate([assay.sampled_at for assay in assays]))
    spacing = min(usual_spacing(assay.sampled_at) for assay in assays)
    times, rows = _rows(data, columns, samples[0] - 10 * spacing, samples[-1] + spacing)
    # The lab samples only while the plant runs.
    near = samples.searchsorted(times + spacing / 2) > samples.searchsorted(times - spacing / 2)
    tags, series, stops = [], [], {}
    for column, values in zip(columns, rows.T, strict=True):
        running = values[near] if near.any() else values
        tag = Tag(column, data.units.get(column, ""), *_limits(running[np.isfinite(running)]))
        good = (tag.low <= values) & (values <= tag.high)
        if why := _why_useless(running, tag):
            notes.append(f"{quoted(column)} is left out: {why}.")
            continue
        tags.append(tag)
        series.append(values[np.maximum.accumulate(np.where(good, np.arange(len(good)), good.argmax()))])
        stops[tag] = _time_stopped(times, values < min(tag.low, np.nanmedian(running) * _STOPPED), samples)
    if not tags:
        raise UserError("\n".join(["no tag can be used. Check the export.", *notes]))
    running_tag = max((tag for tag in tags if tag.low > 0), key=stops.__getitem__, default=None)
    running_tag = running_tag if running_tag and stops[running_tag] > 3 * spacing else None
    interval, averaged = _interval(times, spacing, data.start)
    if _has_row_per_sample(times, spacing) and not _on_frames(times, data.start, interval):
        notes.append(
            f"Warning: the rows fall between frames, so each takes effect up to {span(interval)} late, and "
            "the score is too pessimistic. Round the times to the minute or the hour."
        )
    grid = _on_grid(times, np.column_stack(series), data.start, interval, averaged)
    return History(data, lab, tags, assays, grid, averaged, running_tag, notes)


def _column(option: str, name: str, offered: Sequence[str]) -> str:
    """The header that `name` stands for, with or without its unit."""
    alike = [each for each in offered if name in (each, split_suffix(each)[0])]
    if name not in alike and len(alike) != 1:
        raise UserError(f"{option}: there is no column {quoted(name)}. {suggest(name, offered)}")
    return name if name in alike else alike[0]


def _assays(data: DataSet, lab: LabFile, path: Path, chosen: Sequence[str], notes: list[str]) -> list[Assay]:
    offered, assays = list(dict.fromkeys(name for row in lab.rows for name in row.values)), []
    for name in dict.fromkeys(_column("--assay", each, offered) for each in chosen) or offered:
        rows = (row for row in lab.rows if name in row.values and data.start <= row.sampled_at <= data.end)
        results = sorted(((row.sampled_at, row.values[name]) for row in rows), key=lambda each: each[0])
        sampled_at, values = np.array(results[-MOST_RESULTS:]).reshape(-1, 2).T
        count = len(np.unique(sampled_at))
        if count < _FEWEST_RESULTS:
            why = f"it has {counted(count, 'result')} within the data's time, and needs {_FEWEST_RESULTS}"
        elif not np.ptp(values[: 2 * len(values) // 3]) or (np.diff(values) == 1).all():
            why = "it stays the same, or counts the rows"
        else:
            assays.append(Assay(name, lab.units.get(name, ""), sampled_at, values))
            if len(results) > MOST_RESULTS:
                notes.append(f"Of the results of {quoted(name)}, the last {MOST_RESULTS} are used.")
            continue
        notes.append(f"The assay {quoted(name)} is left out: {why}.")
    if not assays:
        raise UserError("\n".join([f"{path} has no assay to build a sensor for. Check its dates.", *notes]))
    if len(assays) > MOST_ASSAYS:
        names = listed(quoted(assay.column) for assay in assays)
        raise UserError(f"{path} has {names}. Choose up to {MOST_ASSAYS} of them, each with --assay NAME.")
    return assays


def _rows(data: DataSet, columns: Sequence[str], first: float, last: float) -> tuple[Array, Array]:
    """The times and a row of values for each. Blank cells are filled from above, and many rows thinned."""
    least = (min(last, data.end) - max(first, data.start)) / _MOST_ROWS
    held, times, rows = dict.fromkeys(columns, math.nan), [-math.inf], list[Array]()
    for time, values in data.rows():
        if time > last and rows:
            break
        held.update(values)
        if values and time >= max(first, times[-1] + least):
            times.append(time)
            rows.append(np.array([held[column] for column in columns]))
    if len(rows) < 2:
        raise UserError("the data have no rows at the time of the lab's samples. Check both files' dates.")
    return np.array(times[1:]), np.array(rows)


def _limits(values: Array) -> tuple[float, float]:
    """A tag's plausible low and high. The range grows from the middle, so many absurd values stay out."""
    if not len(values):
        return 0.0, 0.0
    low, middle, high = np.percentile(values, [15, 50, 85], method="nearest").tolist()
    for _ in range(3):
        # Another grade may lie far from a tag that is mostly at one setpoint, but not at many times it.
        reach = _MARGIN * max(high - low, abs(middle) / 3) or math.inf
        inside = values[(low - reach <= values) & (values <= high + reach)]
        low, high = np.percentile(inside, [1, 99], method="nearest").tolist()
    margin = _MARGIN * (high - low)
    least = low - margin
    if low > high - low:
        least = max(least, _STOPPED * low)  # so far from zero, that is no operating point
    elif low > 0 and (low > (high - low) / 2 or (values == 0).any()):
        least = max(least, low / 1000)  # a meter that has failed reads exactly zero
    digits = 1 - math.floor(math.log10(min(margin, abs(least) or margin))) if margin else 12
    return round(least, digits), round(high + margin, digits)


def _why_useless(values: Array, tag: Tag) -> str:
    good = values[(tag.low <= values) & (values <= tag.high)]
    if tag.low == tag.high and len(good):
        return "it hardly moves"
    if len(good) < max(_USABLE * len(values), 2):
        return f"only {100 * len(good) / len(values):.0f} % of its values can be used"
    steps = np.diff(good)
    return "it only ever rises, as a counter does" if steps.min() >= 0 and (steps > 0).mean() > 0.5 else ""


def _time_stopped(times: Array, stopped: Array, samples: Array) -> float:
    """The seconds for which a tag was `stopped`. Zero if the lab sampled then, as the plant then ran."""
    during = stopped[np.maximum(times.searchsorted(samples, "right") - 1, 0)].mean()
    steps = np.diff(times)[np.logical_and(stopped[1:], stopped[:-1])]
    return float(steps.sum()) if during <= 0.1 * stopped.mean() else 0.0


def _interval(times: Array, spacing: float, start: float) -> tuple[float, bool]:
    """The sensor's interval, and whether a frame averages several rows.

    It is a round time, well below the `spacing` of lab results. If rows are few, most fall on its frames.
    """
    step, shortest = usual_spacing(times), (times[-1] - times[0]) / MOST_FRAMES
    longest = max((each for each in _INTERVALS if each <= spacing / _FRAMES_PER_RESULT), default=step)
    if max(longest, shortest) >= 2 * step:
        return min((each for each in _INTERVALS if each >= max(longest, shortest)), default=86400.0), True

    own, per_sample = min(max(round(step, 3), 0.01), 86400.0), _has_row_per_sample(times, spacing)
    finer = [each for each in reversed(_INTERVALS) if each < step]
    usual = [own, *(each for each in finer if each >= shortest)]
    least = (times[-1] - times[0]) / _MOST_FRAMES_FOR_ODD_TIMES
    tried = [own, *(each for each in finer if each >= least)] if per_sample else usual
    slack = 0.0 if per_sample else 0.02 * step
    return next((each for each in tried if _on_frames(times, start, each, slack)), usual[-1]), False


def _has_row_per_sample(times: Array, spacing: float) -> bool:
    return usual_spacing(times) > spacing / 2


def _on_frames(times: Array, start: float, interval: float, slack: float = 0.0) -> bool:
    """Whether nearly all the times have a frame within `slack` after them."""
    return bool((np.round((start - times) % interval, 3) % interval <= slack).mean() > 0.95)


def _on_grid(times: Array, values: Array, start: float, interval: float, averaged: bool) -> Tags:
    """As the sampler does it, for frames that fall at `start` and every interval after it."""
    first, last = (math.ceil((time - start) / interval) for time in (times[0], times[-1]))
    frames = start + interval * np.arange(first - averaged, last + 1)
    rows = np.maximum(times.searchsorted(frames + 1e-4) - 1, 0)
    if not averaged:
        return Tags(frames.item(0), interval, values[rows])
    moves = values - values[0]
    areas = np.vstack((0 * moves[0], np.cumsum(moves[:-1] * np.diff(times)[:, None], axis=0)))
    areas = areas[rows] + moves[rows] * (frames - times[rows])[:, None]
    means = np.diff(areas, axis=0) / interval + values[0]
    return Tags(frames.item(1), interval, means.clip(values.min(axis=0), values.max(axis=0)))
