"""Lab files: results with the time of sampling and the time at which they became known."""

import collections
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from service.config.files import FileSettings
from service.sources.files import checks
from service.sources.files.context import Context, FileSource, Wanted, counted, quoted
from service.sources.files.parts import open_parts
from service.sources.files.reader import Batch, TableReader, missing_column
from service.sources.files.spellings import DAY, plain, wall_clock
from service.sources.files.time_axis import TimeAxis

MAX_LAB_BYTES = 20_000_000
MAX_LAB_ROWS = 200_000


@dataclass(frozen=True)
class LabRow:
    """One sample's results. `below` has the limit of each assay that was reported as "< limit"."""

    id: str
    sampled_at: float
    reported_at: float
    values: dict[str, float]
    below: dict[str, float]


@dataclass(frozen=True)
class LabFile:
    """`notes`, `warnings` and `units` are as those of a `DataSet`."""

    rows: list[LabRow]
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)


def read_lab(
    source: FileSource,
    wanted: Sequence[Wanted] | None,
    settings: FileSettings,
    elapsed: bool | None,
    zoned: bool | None = None,
) -> LabFile:
    """The results in order of reporting. `source` is a path, or the name and content of an upload.

    `elapsed` and `zoned` describe the times that these must line up with; None accepts any.
    An upload meets a live plant's clock, so its dates need a zone unless `zoned` says otherwise.
    """
    (layout,) = open_parts(source, wanted, settings, MAX_LAB_BYTES, True)
    file, context = TableReader(layout, elapsed), layout.table.context
    for each in [each for each in wanted or () if each.name not in layout.names]:
        if (layout.table.sample or layout.tag is None) and (each.required or not layout.names):
            raise missing_column(each, [file])
        context.note(f"no column for {each.name}")
    reported = file.axis(layout.reported) if layout.reported and file.axes else None
    if reported and reported.reader.elapsed != file.axes[0].reader.elapsed:
        problem = "of the sampling and the reporting time, only one has a date. Write both alike"
        raise context.error(f"{problem}, or name others with `time_column` and `reported_column` in [file].")
    results: list[tuple[int, LabRow]] = []
    readings: dict[str, list[checks.Reading]] = collections.defaultdict(list)
    for batch in file.batches():
        cells = dict(batch.rows)
        for line, row in _results(batch, reported, file):
            results.append((line, row))
            for name, value in row.values.items():
                readings[name].append(checks.Reading(row.sampled_at, value, line, cells[line]))
        if len(results) > MAX_LAB_ROWS:
            raise context.error(f"the file is over the limit of {MAX_LAB_ROWS:,} results. Split it.")
    for name, series in readings.items():
        checks.check_magnitudes(name, series, context)
        checks.check_sample_points(name, series, layout)
    if results:
        upload = not isinstance(source, Path)
        zoned = True if upload and zoned is None else zoned
        _check_form([*file.axes, *filter(None, [reported])], elapsed, zoned)
        if not (reported or upload):  # an upload becomes known when it arrives, whatever it says
            delay = f"{context.settings.reporting_delay / 60:g} min after sampling"
            context.note(f"no reporting times: results count as known {delay} (see `reporting_delay`)")
    rows = _identified(_samples(sorted(results, key=lambda each: each[0]), context), file)
    context.note(f"{counted(len(rows), 'sample')} with results")
    rows.sort(key=lambda row: (row.reported_at, row.sampled_at))
    return LabFile(rows, context.notes(), context.warnings(), context.units)


def _results(batch: Batch, reported: TimeAxis | None, file: TableReader) -> Iterator[tuple[int, LabRow]]:
    """The line and the results of each row that has any. `reported` reads the reporting times."""
    lines = [line for line, _ in batch.rows]
    texts = reported.cells(batch.rows) if reported else [""] * len(lines)
    # In an hour that comes twice, the later time never lets a result be known too early.
    known = reported.read(batch.rows, lines)[1].tolist() if reported else []
    for at, ((line, cells), sampled_at) in enumerate(zip(batch.rows, batch.times.tolist(), strict=True)):
        values = {name: float(x.values[at]) for name, x in batch.cells.items() if math.isfinite(x.values[at])}
        below = {name: each.below[at] for name, each in batch.cells.items() if at in each.below}
        reported_at = known[at] if texts[at].strip() else sampled_at + file.context.settings.reporting_delay
        if reported and reported.columns[0] == file.axes[0].columns[0] and reported_at < sampled_at:
            reported_at += DAY  # the date is the sample's
            file.context.count("row", "reported on the next day", line)
        if not (values or below):
            file.context.count("row", "dropped: no result", line)
        elif math.isnan(reported_at):
            problem = f"the reporting time {quoted(texts[at])} is not a time. Write it like the sampling time"
            file.context.refuse(problem, "unreadable time", line)
        elif reported_at < sampled_at:
            problem = f"the reporting time {quoted(texts[at])} is before the sampling time. Correct either"
            file.context.refuse(problem, "reported before it was sampled", line)
        else:
            name = "" if file.layout.id is None else plain(cells[file.layout.id])
            yield line, LabRow(name, sampled_at, reported_at, values, below)


def _check_form(axes: list[TimeAxis], elapsed: bool | None, zoned: bool | None) -> None:
    own, context = axes[0].reader.elapsed, axes[0].context
    if elapsed is not None and own != elapsed:
        forms = {True: "elapsed time", False: "dates"}
        problem = f"the lab results have {forms[own]}, but the data has {forms[elapsed]}. Use one form"
        raise context.error(f"{problem}, or name another column with `time_column` in [file].")
    if not own and len({zoned, *(axis.zoned for axis in axes)} - {None}) > 1:
        which = "the data's times" if zoned is False else "its times"
        fix = 'Set `time_zone` in [files], like "Europe/Berlin" or "UTC".'
        raise context.error(f"{which} have no time zone, so samples cannot be lined up with the data. {fix}")


def _samples(results: list[tuple[int, LabRow]], context: Context) -> list[LabRow]:
    """Without repeats, and with the rows of a long file joined into samples."""
    groups: dict[tuple[str, float, float], list[LabRow]] = collections.defaultdict(list)
    seen = set()
    for line, row in results:
        key = (row.id, row.sampled_at, row.reported_at)
        content = (key, *row.values.items(), None, *row.below.items())
        if content in seen:
            context.count("row", "dropped: repeated exactly", line)
            continue
        seen.add(content)
        last = groups[key][-1] if groups[key] else None
        again = last and {*row.values, *row.below} & {*last.values, *last.below}
        if last and (row.id or not again):
            if again:
                context.count("row", "taken for a re-test", line)
                problem = f"sample {quoted(row.id)} has two different results, and the lower row is used"
                context.warn(f"{problem}. To use both, give each an id of its own.", line, "re-test")
            for name in again or ():
                last.values.pop(name, None)
                last.below.pop(name, None)
            last.values.update(row.values)
            last.below.update(row.below)
        else:
            if last:
                context.count("row", "kept as a replicate: same time, other result", line)
            groups[key].append(row)
    return [row for group in groups.values() for row in group]


def _identified(rows: list[LabRow], file: TableReader) -> list[LabRow]:
    """Gives each sample a unique id.

    One that is made here depends on the time alone, so a second upload with a changed value is a conflict.
    """
    taken: set[str] = set()
    repeats: collections.Counter[str] = collections.Counter()
    identified = []
    for row in sorted(rows, key=lambda row: (row.sampled_at, row.reported_at)):
        time, dated = row.sampled_at, not file.axes[0].reader.elapsed
        name = base = row.id or (f"{wall_clock(time):%Y%m%dT%H%M%S}" if dated else f"t{time:.15g}")
        while name in taken:
            repeats[base] += 1
            name = f"{base}-{repeats[base] + 1}"
        taken.add(name)
        identified.append(replace(row, id=name))
    return identified
