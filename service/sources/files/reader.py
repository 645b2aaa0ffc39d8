"""One table, read in batches of rows. A row that is not plain data is counted with its reason, or refused."""

import collections
import copy
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from plant_models.errors import suggest
from service.errors import UserError
from service.sources.files import checks, spellings
from service.sources.files.context import Row, Wanted, counted, listed, quoted
from service.sources.files.layout import WINCC_MARKER, Layout, Series
from service.sources.files.spellings import is_date, is_number, is_value, plain, split_stamp, wall_clock
from service.sources.files.tables import is_comment, padded
from service.sources.files.time_axis import TimeAxis, second_pass
from service.sources.files.time_columns import TimeColumns
from service.sources.files.times import DateTimes, Times, time_reader
from service.sources.files.values import Cells, VariableReader

_BATCH_CELLS = 50_000
_SUMMARY = re.compile(
    r"(?i)\W*(grand )?(totals?|sum|summe|average|avg|mean|median|min|max|st\w*dev|std|count)(imum)?\W*"
)
_MOST_SUMMARY_ROWS = 8


class Batch(NamedTuple):
    """Some rows of one series, with their times and each variable's cells."""

    rows: list[Row]
    times: Times
    cells: dict[str, Cells]


class TableReader:
    """`axes` has the times of each of the layout's series, and is empty if the table has no rows.

    `elapsed` says whether the times that these must line up with are elapsed time, if that is known.
    """

    def __init__(self, layout: Layout, elapsed: bool | None = None) -> None:
        self.layout, self.table, self.context = layout, layout.table, layout.table.context
        self.context.note(f"{self.table.grid.description}, {layout.kind}")
        series = layout.series if (sample := self.table.sample) else []
        times = [*(each.time for each in series), *filter(None, [layout.reported if series else None])]
        firsts = list(dict.fromkeys(time[0] for time in times))
        self._readers = {at: time_reader(self.table, at, firsts, elapsed) for at in firsts}
        self._time_columns = {at for time in times for at in time}
        # The times whose date may not be written in every row.
        sparse = (t for t in times if self.context.lab or not all(is_date(row[t[0]]) for _, row in sample))
        self._sparsely_dated = [time for time in sparse if isinstance(self._readers[time[0]], DateTimes)]
        self.axes = [self.axis(each.time) for each in series]
        columns = [column for each in layout.series for column in each.columns]
        self._variables = {column.name: VariableReader(layout, column) for column in columns}
        if renamed := [f"{c.name} = {quoted(c.header)}" for c in columns if c.name != c.header]:
            self.context.note(", ".join(renamed))

    def axis(self, time: TimeColumns) -> TimeAxis:
        # A copy, as the tags of a long file each pass midnight on their own.
        return TimeAxis(self.table, time, copy.copy(self._readers[time[0]]), time == self.layout.reported)

    def batches(self) -> Iterator[Batch]:
        """Every row that has a time. Those in an hour that daylight saving repeats come last."""
        # By series and year.
        ambiguous: dict[tuple[int, int], list[tuple[Row, float, float]]] = collections.defaultdict(list)
        rows, seen = self.table.all_rows() if self.axes else iter(()), 0
        rows = self.table.select(self._with_dates(rows) if self._sparsely_dated else rows)
        while chunk := list(itertools.islice(rows, max(100, _BATCH_CELLS // len(self.table.headers)))):
            seen += len(chunk)
            for index, group in enumerate(self._by_series(self._full_width(chunk))):
                if not group:
                    continue
                series, axis = self.layout.series[index], self.axes[index]
                times, later = axis.read(group, [line for line, _ in group])
                if not (sure := times == later).all():
                    for at in np.flatnonzero(~sure).tolist():
                        if math.isnan(times[at]):
                            self._explain_missing_time(group[at], series, axis)
                        else:
                            ambiguous[index, wall_clock(times[at]).year].append(
                                (group[at], times[at], later[at])
                            )
                    group, times = list(itertools.compress(group, sure)), times[sure]
                if group:
                    yield self._batch(series, group, times)
        for (index, _), hour in ambiguous.items():
            yield from self._repeated_hour(index, hour)
        for reader in self._readers.values():
            checks.check_swapped_dates(reader.days if isinstance(reader, DateTimes) else {}, self.context)
        self.context.raise_if_refused()
        self.context.note(f"{counted(seen, 'row')} below the header")

    def has_numbers(self, row: Row) -> bool:
        """Whether it has any besides its time, which shows that the historian was recording."""
        return any(x and at not in self._time_columns and is_number(x) for at, x in enumerate(row[1]))

    def _batch(self, series: Series, rows: list[Row], times: Times) -> Batch:
        lines = [line for line, _ in rows]
        return Batch(rows, times, {c.name: self._variables[c.name].read(rows, lines) for c in series.columns})

    def _repeated_hour(self, index: int, hour: list[tuple[Row, float, float]]) -> Iterator[Batch]:
        """One series' rows of that hour, each with its two possible times. Only their order can choose."""
        rows, times = [each[0] for each in hour], np.array([each[1:] for each in hour]).T
        if self.context.lab:
            for (line, _), text in zip(rows, self.axes[index].cells(rows), strict=True):
                problem = f"{quoted(text)} comes twice as summer time ends. Add its offset, like +01:00"
                self.context.refuse(problem, "in the hour that daylight saving repeats", line)
        elif (second := second_pass(times[0])) is not None:
            yield self._batch(self.layout.series[index], rows, np.where(second, times[1], times[0]))
        else:
            for line, _ in rows:
                self._drop("in the hour that daylight saving repeats, order unclear", line, lost=True)

    def _drop(self, reason: str, line: int, lost: bool = False) -> None:
        self.context.count("row", f"dropped: {reason}", line, lost="rows" if lost else "")

    def _full_width(self, rows: list[Row]) -> list[Row]:
        """The rows whose cells surely lie under their names, each at least as wide as the header."""
        headers, width = self.table.headers, len(self.table.headers)
        rows_count_time = bool(self.axes[0].row_interval)
        self.context.seen["rows"] += len(rows)
        # In elapsed time, a last row of totals has what looks like a time.
        for row in rows[-_MOST_SUMMARY_ROWS:] if self.layout.tag is None else ():
            if self.axes[0].reader.elapsed and _SUMMARY.fullmatch(next(filter(None, row[1]), "")):
                rows.remove(row)
                self._drop("a summary or comment", row[0])
        if all(len(cells) == width for _, cells in rows):
            return rows
        # Where the time is counted in rows, an empty or a damaged one must keep its place.
        rows = [row for row in rows if rows_count_time or any(map(str.strip, row[1]))]
        rows = [row for row in rows if not is_comment(row[1])]
        named = max((at + 1 for at, header in enumerate(headers) if header), default=width)
        lengths = collections.Counter(len(cells) for _, cells in rows)
        usual = max(width, max(lengths, key=lengths.__getitem__, default=0))
        # Some programs leave out empty fields at the end. In other files a short row is a damaged one,
        # and between spaces there is no telling which field is missing.
        short = sum(count for length, count in lengths.items() if length < named)
        ends_left_out = self.context.lab or short > max(1, len(rows) // 20)
        kept = []
        for line, cells in rows:
            if any(map(str.strip, cells[named if len(cells) > usual or rows_count_time else width :])):
                problem = f"{counted(len(cells), 'field')} under {counted(width, 'name')}"
                fix = "Put quotes around a field that holds the separator"
                self.context.refuse(f"{problem}, so values may have shifted. {fix}", "too many fields", line)
            elif len(cells) < named and (not ends_left_out or self.table.grid.separator == " "):
                self._drop("too few fields", line, lost=any(map(is_value, cells)))
            else:
                if len(cells) < named:
                    self.context.count("row", "with too few fields, taken to lack the last ones", line)
                kept.append((line, cells))
                continue
            if rows_count_time:
                kept.append((line, [""]))
        return padded(kept, width)

    def _with_dates(self, rows: Iterator[Row]) -> Iterator[Row]:
        """A time of day without a date takes the last one above it.

        This must see every row, since a day's date may stand in one that is dropped or not selected.
        """
        last_dates = dict.fromkeys(self._sparsely_dated, "")
        for line, cells in rows:
            for time, date in () if is_comment(cells) else last_dates.items():
                text, *others = (plain(cells[at]) if at < len(cells) else "" for at in time)
                text = text.strip('"〃')
                clock = text or (others[0] if others else "")
                if clock and date and spellings.clock_seconds(clock) and not is_date(text):
                    cells += [""] * (time[0] + 1 - len(cells))
                    cells[time[0]] = f"{date} {text}".strip()
                    self.context.count("row", "dated like the one above", line)
                elif text:
                    last_dates[time] = parts[0] if (parts := split_stamp(text)) else ""
            yield line, cells

    def _by_series(self, rows: list[Row]) -> list[list[Row]]:
        """The rows of each series: all of them, or in a long file those with its tag."""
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
            elif tag.startswith(WINCC_MARKER):
                self.context.count("row", "dropped: marker", row[0], tag)
            elif self.table.headers[at] in row[1]:
                self._header_again(row)
            elif tag:
                self.context.count("row", "of other tags", row[0])
                self.context.seen["rows"] -= 1
            elif any(map(str.strip, row[1])):
                self._drop("no tag", row[0], lost=is_number(row[1][self.layout.series[0].columns[0].at]))
        return groups

    def _header_again(self, row: Row) -> None:
        pairs = itertools.zip_longest(row[1], self.table.written, fillvalue="")
        if any(plain(cell) != plain(name) for cell, name in pairs):
            raise self.context.error("a second, different header begins here. Split the file in two.", row[0])
        self._drop("the header again", row[0])

    def _explain_missing_time(self, row: Row, series: Series, axis: TimeAxis) -> None:
        """Counts a row whose time cannot be read under its reason. One that has values is refused."""
        (line, cells), text = row, axis.cells([row])[0].strip()
        header, used = self.table.headers[series.time[0]], [series.time[0], *(c.at for c in series.columns)]
        if any(self.table.headers[at] in filter(None, map(plain, cells)) for at in used):
            self._header_again(row)
        elif not any(spellings.starts_with_number(cells[column.at]) for column in series.columns):
            for column in series.columns:
                self._variables[column.name].check_stray_label(row)
            if text:
                self._drop("neither time nor values", line)
        elif is_comment(cells) or any(map(_SUMMARY.fullmatch, [text, next(filter(None, cells))])):
            self._drop("a summary or comment", line)
        elif not text and not self.context.lab:
            self._drop("no time", line, lost=True)
        else:
            example = "as a number, like the others" if axis.reader.elapsed else "like 2025-02-03 06:00:00"
            problem = f"{quoted(text)} in column {quoted(header)} is not a time that fits the others"
            fix = f"({axis.reader.description}). Write it {example}"
            self.context.refuse(f"{problem} {fix}", "unreadable time", line)


def missing_column(wanted: Wanted, files: Sequence[TableReader]) -> UserError:
    available = list(dict.fromkeys(name for file in files for name in file.layout.available))
    hint = suggest(wanted.headers[0], available)
    hint = hint if hint.startswith("Did") else f"There are: {listed(available) or 'no others'}."
    legacy = any(file.table.grid.description.startswith("cp") for file in files)
    return UserError(
        f"{', '.join(file.context.name for file in files)}: no column for {wanted.name}; looked for "
        f"{listed(dict.fromkeys(wanted.headers))}. {hint} Name the right one with `column` in its entry"
        f"{', and set `encoding` in [files] if the names look garbled' if legacy else ''}."
    )
