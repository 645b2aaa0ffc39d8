"""Lab files: results with the time of sampling and the time at which they became known."""

import collections
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from service.config.files import FileSettings
from service.sources.files.clocks import Clock
from service.sources.files.grids import Source
from service.sources.files.names import Wanted
from service.sources.files.numbers import plain
from service.sources.files.reader import Batch, FileReader, missing_column
from service.sources.files.remarks import counted, quoted
from service.sources.files.stamps import split_stamp
from service.sources.files.zones import wall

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
    rows: list[LabRow]
    notes: list[str]


def read_lab(
    source: Source,
    wanted: Sequence[Wanted] | None,
    settings: FileSettings,
    elapsed: bool | None,
    zoned: bool | None = None,
) -> LabFile:
    """The results in order of reporting. `source` is a path, or the name and content of an upload.

    `elapsed` and `zoned` describe the times that these must line up with; None accepts any.
    An upload meets a live plant's clock, so its dates need a zone unless `zoned` says otherwise.
    """
    file = FileReader(source, wanted, settings, MAX_LAB_BYTES, lab=True, elapsed=elapsed)
    missing = [each for each in wanted or () if each.name not in file.names]
    if file.table.sample or file.layout.tag is None:
        for each in missing:
            if each.required or not file.names:
                raise missing_column(each, [file])
    for each in missing:
        file.remarks.say(f"no column for {each.name}")
    clocks = list(file.clocks)
    reported = file.clock(file.layout.reported) if file.layout.reported and clocks else None
    if reported and reported.reader.elapsed != clocks[0].reader.elapsed:
        raise file.remarks.error(
            "one of the sampling and reporting times has a date and the other has none. Write both alike, "
            "or name other columns with `time_column` and `reported_column` in [files]."
        )
    results: list[tuple[int, LabRow]] = []
    for batch in file.batches():
        results += _results(batch, reported, file)
        if len(results) > MAX_LAB_ROWS:
            raise file.remarks.error(f"the file is over the limit of {MAX_LAB_ROWS:,} results. Split it.")
    if results:
        if zoned is None and not isinstance(source, Path):
            zoned = True
        _check_form([*clocks, *filter(None, [reported])], elapsed, zoned, file)
        # An upload becomes known when it arrives, whatever it says.
        _remark_on_times(reported is not None or not isinstance(source, Path), file)
    rows = _identified(_samples(sorted(results, key=lambda each: each[0]), file), file)
    file.remarks.say(f"{counted(len(rows), 'sample')} with results")
    return LabFile(sorted(rows, key=lambda row: (row.reported_at, row.sampled_at)), file.remarks.notes())


def _results(batch: Batch, reported: Clock | None, file: FileReader) -> Iterator[tuple[int, LabRow]]:
    lines = [line for line, _ in batch.rows]
    texts = reported.cells(batch.rows) if reported else [""] * len(lines)
    # In an hour that comes twice, the later time never lets a result be known too early.
    known = reported.read(batch.rows, lines)[1].tolist() if reported else []
    for at, ((line, cells), sampled_at) in enumerate(zip(batch.rows, batch.times.tolist(), strict=True)):
        values = {
            name: float(each.values[at])
            for name, each in batch.cells.items()
            if each.filled[at] and math.isfinite(each.values[at])
        }
        below = {name: each.below[at] for name, each in batch.cells.items() if at in each.below}
        reported_at = known[at] if texts[at].strip() else sampled_at + file.settings.reporting_delay
        if not (values or below):
            file.remarks.count("row", "dropped: no result", line)
        elif math.isnan(reported_at):
            problem = f"the reporting time {quoted(texts[at])} is not a time. Write it like the sampling time"
            file.checks.refuse(problem, "unreadable time", line)
        elif reported_at < sampled_at:
            problem = f"the reporting time {quoted(texts[at])} is before the sampling time. Correct either"
            file.checks.refuse(problem, "reported before it was sampled", line)
        else:
            name = "" if file.layout.id is None else plain(cells[file.layout.id])
            yield line, LabRow(name, sampled_at, reported_at, values, below)


def _check_form(clocks: list[Clock], elapsed: bool | None, zoned: bool | None, file: FileReader) -> None:
    own = clocks[0].reader.elapsed
    if elapsed is not None and own != elapsed:
        forms = {True: "elapsed time", False: "dates"}
        raise file.remarks.error(
            f"the lab results have {forms[own]}, but the data has {forms[elapsed]}. "
            "Use one form in both, or name another column with `time_column` in [files]."
        )
    if not own and len({zoned, *(clock.zoned for clock in clocks)} - {None}) > 1:
        which = "the data's times" if zoned is False else "its times"
        raise file.remarks.error(
            f"{which} have no time zone, so samples cannot be lined up with the data. "
            'Set `time_zone` in [files], like "Europe/Berlin" or "UTC".'
        )


def _remark_on_times(has_reported: bool, file: FileReader) -> None:
    if not has_reported:
        delay = file.settings.reporting_delay
        when = f"{delay / 60:g} min after sampling" if delay else "at once (see `reporting_delay` in [files])"
        file.remarks.say(f"no reporting times: results count as known {when}")
    stamps = map(split_stamp, file.clocks[0].cells(file.table.sample))
    if {parts[1] for parts in stamps if parts} == {""}:
        file.remarks.say("the sampling dates have no time of day, so midnight is used")


def _samples(results: list[tuple[int, LabRow]], file: FileReader) -> list[LabRow]:
    """Without repeats, and with the rows of a long file joined into samples."""
    groups: dict[tuple[str, float, float], list[LabRow]] = collections.defaultdict(list)
    seen = set()
    for line, row in results:
        key = (row.id, row.sampled_at, row.reported_at)
        content = (key, *row.values.items(), None, *row.below.items())
        if content in seen:
            file.remarks.count("row", "dropped: repeated exactly", line)
            continue
        seen.add(content)
        last = groups[key][-1] if groups[key] else None
        if last and {*row.values, *row.below}.isdisjoint({*last.values, *last.below}):
            last.values.update(row.values)
            last.below.update(row.below)
        elif last and row.id:
            raise file.remarks.error(
                f"sample {quoted(row.id)} has two different results for the same assay and time. "
                "Remove one, or give a replicate an id of its own.",
                line,
            )
        else:
            if last:
                file.remarks.count("row", "kept as a replicate: same time, other result", line)
            groups[key].append(row)
    return [row for group in groups.values() for row in group]


def _identified(rows: list[LabRow], file: FileReader) -> list[LabRow]:
    """With an id each. One made here depends on the time alone, so a changed value shows as a conflict."""
    taken: set[str] = set()
    repeats: collections.Counter[str] = collections.Counter()
    identified = []
    for row in sorted(rows, key=lambda row: (row.sampled_at, row.reported_at)):
        if row.id:
            base = row.id
        elif file.clocks[0].reader.elapsed:
            base = f"t{row.sampled_at:.15g}"
        else:
            base = f"{wall(row.sampled_at):%Y%m%dT%H%M%S}"
        name = base
        while name in taken:
            repeats[base] += 1
            name = f"{base}-{repeats[base] + 1}"
        taken.add(name)
        identified.append(replace(row, id=name))
    return identified
