"""One file, read in batches of rows. Data files and lab files both come this way."""

import collections
import copy
import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from plant_models.errors import suggest
from service.config.files import FileSettings
from service.errors import UserError
from service.sources.files import zones
from service.sources.files.clocks import Clock
from service.sources.files.columns import Columns
from service.sources.files.grids import Row, Source
from service.sources.files.header import is_comment
from service.sources.files.layout import MARKER, Column, Series, TimeColumns
from service.sources.files.names import Wanted
from service.sources.files.numbers import is_number, plain
from service.sources.files.opening import open_table, split_run
from service.sources.files.quality import quality_judge
from service.sources.files.remarks import Remarks, counted, listed, quoted
from service.sources.files.zones import Times

_BATCH_CELLS = 50_000
_SUMMARY = re.compile(
    r"(?i)\W*(grand )?(totals?|sum|summe|average|avg|mean|median|min|max|st\w*dev|std|count)(imum)?\W*"
)


@dataclass(frozen=True)
class Cells:
    """One variable in a batch of rows."""

    values: NDArray[np.float64]  # NaN where bad
    filled: NDArray[np.bool_]
    below: dict[int, float]


@dataclass(frozen=True)
class Batch:
    rows: list[Row]
    times: Times
    cells: dict[str, Cells]


class Reading:
    def __init__(
        self,
        source: Source,
        wanted: Sequence[Wanted] | None,
        settings: FileSettings,
        max_bytes: int,
        lab: bool = False,
        elapsed: bool | None = None,
    ) -> None:
        self.remarks = remarks = Remarks(str(source) if isinstance(source, Path) else plain(source[0])[:200])
        source, run = split_run(source)
        self.settings = settings.for_file(source.name if isinstance(source, Path) else source[0])
        self.table, self.layout = open_table(source, run, wanted, self.settings, max_bytes, lab, remarks)
        self._lab = lab
        self._units = {each.name: each.unit for each in wanted or ()}
        self._columns = Columns(self.table, self.settings, remarks)
        self._judges: dict[int, Callable[[str], bool]] = {}
        self._rows = 0

        series = self.layout.series
        self.names = [column.name for each in series for column in each.columns]
        remarks.say(f"{self.table.grid.description}, {self.layout.kind}")
        self._time_columns = list(
            dict.fromkeys([*(s.time for s in series), *filter(None, [self.layout.reported])])
        )
        self._readers = {
            time: self._columns.times(time, self._time_columns, elapsed) for time in self._times_used()
        }
        self.clocks = [self.clock(each.time) for each in series] if self.table.sample else []
        long = self.layout.tag is not None
        self._numbers = {
            column.name: self._columns.values(column, self._units.get(column.name), long)
            for each in series
            for column in each.columns
        }
        renamed = [f"{c.name} = {quoted(c.header)}" for s in series for c in s.columns if c.name != c.header]
        if renamed:
            remarks.say(", ".join(renamed))

    def _times_used(self) -> list[TimeColumns]:
        return self._time_columns if self.table.sample and self.layout.series else []

    def clock(self, columns: TimeColumns) -> Clock:
        header = " ".join(self.table.headers[at] for at in columns)
        reader = self._readers[columns]
        role = (
            "reporting time" if columns == self.layout.reported else "sampling time" if self._lab else "time"
        )
        self.remarks.say(f"{role} from {quoted(header)}: {reader.description}")
        return Clock(copy.copy(reader), columns, header, self.settings, self.remarks)

    def batches(self) -> Iterator[Batch]:
        """Every row that has a time. Those in an hour that daylight saving repeats come last."""
        if not self.clocks:
            return
        held: dict[tuple[int, int], list[tuple[Row, float, float]]] = collections.defaultdict(list)
        rows = self.table.rows()
        while chunk := list(itertools.islice(rows, max(100, _BATCH_CELLS // len(self.table.headers)))):
            groups = self._by_series(self._squared(chunk))
            for index, (series, clock, group) in enumerate(
                zip(self.layout.series, self.clocks, groups, strict=True)
            ):
                if not group:
                    continue
                times, later = clock.read(group, [line for line, _ in group])
                if not (sure := times == later).all():
                    for at in np.flatnonzero(~sure).tolist():
                        if math.isnan(times[at]):
                            self._without_time(group[at], series, clock)
                        else:
                            held[index, round(times[at] / 1e6)].append((group[at], times[at], later[at]))
                    group, times = list(itertools.compress(group, sure)), times[sure]
                if group:
                    yield self._batch(series, group, times)
        for (index, _), doubtful in held.items():
            yield from self._repeated_hour(index, doubtful)
        self.remarks.say(f"{counted(self._rows, 'row')} below the header")

    def _squared(self, chunk: list[Row]) -> list[Row]:
        """The rows, each at least as wide as the header."""
        width = len(self.table.headers)
        self._rows += len(chunk)
        # In elapsed time, a row of totals has what looks like a time.
        for row in chunk[-8:] if self.clocks[0].reader.elapsed else ():
            if _SUMMARY.fullmatch(next(filter(None, row[1]), "")) and self.layout.tag is None:
                chunk.remove(row)
                self.remarks.count("row", "dropped: a summary or comment", row[0])
        if all(len(cells) == width for _, cells in chunk):
            return chunk
        filled = [row for row in chunk if any(map(str.strip, row[1])) and not is_comment(row[1])]
        self._rows -= len(chunk) - len(filled)
        named = max(at for at, header in enumerate(self.table.headers) if header) + 1
        # Some programs leave out empty fields at the end. In other files a short row is a damaged one.
        habit = self._lab or sum(len(cells) < named for _, cells in filled) > max(1, len(filled) // 20)
        rows = []
        for line, cells in filled:
            if any(map(str.strip, cells[width:])):
                self.refuse(
                    f"{counted(len(cells), 'field')} under {counted(width, 'name')}, so values may have "
                    "shifted. Put quotes around a field that holds the separator",
                    "too many fields",
                    line,
                )
            elif len(cells) < named and not habit:
                self.remarks.count("row", "dropped: too few fields", line)
            else:
                if len(cells) < named:
                    self.remarks.count("row", "with too few fields, taken to lack the last ones", line)
                rows.append((line, cells + [""] * (width - len(cells))))
        return rows

    def refuse(self, problem: str, reason: str, line: int) -> None:
        if not self.settings.skip_bad_rows:
            raise self.remarks.error(f"{problem}, or set skip_bad_rows = true in [files].", line)
        self.remarks.count("row", f"dropped: {reason}", line)

    def _by_series(self, rows: list[Row]) -> list[list[Row]]:
        if (at := self.layout.tag) is None:
            return [rows] * len(self.layout.series)
        groups: list[list[Row]] = [[] for _ in self.layout.series]
        by_tag = collections.defaultdict(list)
        for series, group in zip(self.layout.series, groups, strict=True):
            for tag in series.tags:
                by_tag[tag].append(group)
        for row in rows:
            if (tag := plain(row[1][at])) in by_tag:
                for group in by_tag[tag]:
                    group.append(row)
            elif tag.startswith(MARKER):
                self.remarks.count("row", "dropped: marker", row[0], tag)
            elif tag:
                self.remarks.count("row", "of other tags", row[0])
        return groups

    def _without_time(self, row: Row, series: Series, clock: Clock) -> None:
        line, cells = row
        text = clock.cells([row])[0].strip()
        header = self.table.headers[series.time[0]]
        if header and header in map(plain, cells):
            if [plain(cell) for cell in cells] != [plain(cell) for cell in self.table.written]:
                raise self.remarks.error(
                    "a second, different header begins here. Split the file in two.", line
                )
            self.remarks.count("row", "dropped: the header again", line)
        elif not any(is_number(cells[column.at].lstrip("< ")) for column in series.columns):
            if text:
                self.remarks.count("row", "dropped: neither time nor values", line)
        elif is_comment(cells) or any(map(_SUMMARY.fullmatch, [text, next(filter(None, cells))])):
            self.remarks.count("row", "dropped: a summary or comment", line)
        elif not text and not self._lab:
            self.remarks.count("row", "dropped: no time", line)
        else:
            example = "as a number, like the others" if clock.reader.elapsed else "like 2025-02-03 06:00:00"
            self.refuse(
                f"{quoted(text)} in column {quoted(header)} is not a time that fits the others "
                f"({clock.reader.description}). Write it {example}",
                "unreadable time",
                line,
            )

    def _repeated_hour(self, index: int, held: list[tuple[Row, float, float]]) -> Iterator[Batch]:
        rows = [row for row, _, _ in held]
        earlier, later = np.array([each[1] for each in held]), np.array([each[2] for each in held])
        second = None if self._lab else zones.second_pass(earlier)
        if second is not None:
            yield self._batch(self.layout.series[index], rows, np.where(second, later, earlier))
        elif self._lab:
            for row in rows:
                self.refuse(
                    f"{quoted(self.clocks[index].cells([row])[0])} comes twice in "
                    f"{self.settings.time_zone}, as daylight saving ends. Add its offset, like +01:00",
                    "in the hour that daylight saving repeats",
                    row[0],
                )
        else:
            for line, _ in rows:
                self.remarks.count(
                    "row", "dropped: in the hour that daylight saving repeats, order unclear", line
                )

    def _batch(self, series: Series, rows: list[Row], times: Times) -> Batch:
        lines = [line for line, _ in rows]
        return Batch(
            rows, times, {column.name: self._cells(column, rows, lines) for column in series.columns}
        )

    def _cells(self, column: Column, rows: list[Row], lines: list[int]) -> Cells:
        at, numbers = column.at, self._numbers[column.name]
        texts = [cells[at] for _, cells in rows]
        if (unit_at := self.layout.unit) is not None:
            for unit, line in {cells[unit_at]: line for line, cells in reversed(rows)}.items():
                self._columns.check_unit(unit, self._units.get(column.name), column.header, line)
        values, blanks = numbers.read(texts, lines)
        filled = np.ones(len(rows), dtype=bool)
        filled[blanks] = False
        limits = ((i, numbers.limit(texts[i], lines[i])) for i in np.flatnonzero(np.isnan(values)).tolist())
        below = {i: limit for i, limit in limits if limit is not None} if self._lab else {}
        for i in np.flatnonzero(np.isin(values, self.settings.bad_values) & filled).tolist():
            values[i] = math.nan
            self.remarks.count("value", "not used: listed in `bad_values`", lines[i])
        if (quality_at := column.quality) is not None:
            is_good = self._judge(quality_at)
            for i, (line, cells) in enumerate(rows):
                if not is_good(cells[quality_at]) and (filled[i] or not self._lab):
                    values[i], filled[i] = math.nan, True
                    below.pop(i, None)
                    self.remarks.count("value", "not used: quality", line, cells[quality_at])
        return Cells(values, filled, below)

    def _judge(self, at: int) -> Callable[[str], bool]:
        if at not in self._judges:
            header = self.table.headers[at]
            judge = quality_judge(header, lambda: self.table.column(at), self.settings, self.remarks)
            self._judges[at] = functools.lru_cache(maxsize=256)(judge)
            self.remarks.say(f"quality from {quoted(header)}")
        return self._judges[at]


def missing_column(wanted: Wanted, readings: Sequence[Reading]) -> UserError:
    available = list(dict.fromkeys(name for reading in readings for name in reading.layout.available))
    hint = suggest(wanted.headers[0], available)
    hint = hint if hint.startswith("Did") else f"There are: {listed(available) or 'no others'}."
    legacy = any(reading.table.grid.description.startswith("cp") for reading in readings)
    return UserError(
        f"{', '.join(reading.remarks.name for reading in readings)}: no column for {wanted.name}; looked for "
        f"{listed(list(dict.fromkeys(wanted.headers)))}. {hint} Name the right one with `column` in its entry"
        f"{', and set `encoding` in [files] if the names look garbled' if legacy else ''}."
    )
