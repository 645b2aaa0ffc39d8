"""Sets up the reading of single columns, asking the whole file where its first rows leave a doubt."""

import functools
import re
from collections.abc import Callable, Sequence

from service.config.files import FileFormat
from service.sources.files import names
from service.sources.files.header import Table
from service.sources.files.layout import Column
from service.sources.files.numbers import Numbers, decimal_marks
from service.sources.files.remarks import Remarks, quoted
from service.sources.files.stamps import DAY, day_start, is_date, needs_order, possible_orders, split_stamp
from service.sources.files.time_columns import TimeColumns
from service.sources.files.times import SPREADSHEET_1970, Dates, TimeReader, numeric_times
from service.sources.files.units import check_unit, known_unit, same_quantity, split_suffix

# Rows under the header also say what kind of value a column holds, and pint knows "PV" and "Min".
_KINDS = re.compile(
    r"(?i)|-+|1|n/?a|value|pv|sp|op|cv|min|max|avg|average|mean|raw|real|float|double|int|units?"
)


class Columns:
    def __init__(self, table: Table, settings: FileFormat, remarks: Remarks) -> None:
        self._table, self._settings, self._remarks = table, settings, remarks

    def values(self, column: Column, unit: str | None, long: bool) -> Numbers:
        """The reader of a variable's cells, once the units that the file states agree with `unit`."""
        labels = [(line, cells[column.at]) for line, cells in self._table.labels]
        for line, label in labels:
            if not _KINDS.fullmatch(label.strip(" ()[]")) or label.strip(" ()[]") == "min":
                self.check_unit(label, unit, column.header, line)
        suffix = split_suffix(column.header)[1]
        # "(B)" and "(2)" number a train or an instrument, but "(L)" after a volume is its unit.
        numbering = re.fullmatch(r"(?![CFK])[A-Z]|\d+", suffix) and not same_quantity(suffix, unit or "")
        if suffix and not _KINDS.fullmatch(suffix) and not numbering:
            self.check_unit(suffix, unit, column.header, 0 if long else self._table.line)

        def accepts_unit(text: str, line: int) -> bool:
            if unit is None or not self._settings.check_units:
                return known_unit(text) is not None
            return check_unit(text, unit, column.header, line, self._remarks)

        return self._numbers(column.header, column.at, accepts_unit, self._remarks)

    def check_unit(self, found: str, unit: str | None, header: str, line: int) -> None:
        checked = unit is not None and self._settings.check_units and found.strip(" -")
        if checked and not check_unit(found, unit or "", header, line, self._remarks):
            self._remarks.say(
                f"{quoted(header)} is labelled {quoted(found)}, which was not checked as a unit"
            )

    def times(
        self, columns: TimeColumns, all_times: Sequence[TimeColumns], elapsed: bool | None
    ) -> TimeReader:
        """The reader of one of `all_times`, which share their order of day and month."""
        at, table = columns[0], self._table
        header = table.headers[at]
        if not table.sampled(at) and columns != all_times[0]:
            return self.times(all_times[0], all_times, elapsed)
        if dates := [cell for cell in table.sampled(at) if is_date(cell)]:
            return Dates(self._date_order(tuple(time[0] for time in all_times)), dates[0])
        labels = [split_suffix(header)[1], *(cells[at] for _, cells in table.labels)]
        sample = [(line, cells[at]) for line, cells in table.sample if cells[at].strip()]
        # "30 min" in a cell: the first one gives the column's unit, and the others must agree.
        typed = [
            parts[1] for _, cell in sample if (parts := re.fullmatch(r"[\d.,]+ ?([a-z]+)", cell.strip()))
        ][:1]
        unit = known_unit(typed[0]) if typed else None
        quiet = Remarks(self._remarks.name)  # a cell that is no time is reported with its row
        numbers = self._numbers(header, at, lambda text, _: bool(unit) and known_unit(text) == unit, quiet)
        return numeric_times(
            header, [*typed, *labels], sample, numbers, self._settings, elapsed, self._remarks
        )

    def _numbers(
        self, header: str, at: int, accepts_unit: Callable[[str, int], bool], remarks: Remarks
    ) -> Numbers:
        sample = self._table.sampled(at)
        stated = self._settings.decimal
        mark = stated or _only(decimal_marks(sample))
        if not mark and self._table.grid.separator == "," and not any("," in cell for cell in sample):
            mark = "."
        if mark == ",":
            self._remarks.say("decimal comma")
        return Numbers(
            header, sample, mark, lambda: self._decimal_mark(at), bool(stated), accepts_unit, remarks
        )

    def _decimal_mark(self, at: int) -> str | None:
        """The mark that the column proves further down, or else the one that the whole file does."""
        for cell in self._table.column(at):
            if marks := decimal_marks([cell]):
                return _only(marks)
        return self._file_decimal_mark

    @functools.cached_property
    def _file_decimal_mark(self) -> str | None:
        marks = decimal_marks(cell for _, cells in self._table.sample for cell in cells)
        rows = self._table.rows()
        while not marks and (row := next(rows, None)):
            marks = decimal_marks(row[1])
        return _only(marks)

    def _date_order(self, columns: tuple[int, ...]) -> str:
        """Reads on until a date settles it. Empty if the dates need none, as ISO dates do not."""
        if self._settings.date_order:
            return self._settings.date_order
        dates: dict[str, int] = {}

        def collect(line: int, cells: list[str]) -> bool:
            known = len(dates)
            for at in columns:
                if at < len(cells) and (parts := split_stamp(cells[at])) and needs_order(parts[0]):
                    dates.setdefault(parts[0], line)
            return len(dates) > known

        for row in self._table.sample:
            collect(*row)
        if not dates and not any(re.match(r"\s*\d\d?\W", cell) for cell in self._table.sampled(columns[0])):
            return ""  # a later 03/02/2025 is then refused, not guessed at
        orders = possible_orders(dates)
        for row in self._table.rows():
            if len(orders) == 1 and (len(dates) > 2 and not all(map(_symmetric, dates))):
                break
            if collect(*row):
                orders = possible_orders(dates)
        orders = self._settled_by_wincc(orders, columns[0])
        if len(orders) > 1:
            text, line = min(dates.items(), key=lambda each: _symmetric(each[0]))
            choices = " or ".join(f'date_order = "{order}"' for order in orders)
            raise self._remarks.error(
                f"the date {quoted(text)} is ambiguous, and no other tells day from month. "
                f"Set {choices} in [files].",
                line,
            )
        return orders[0]

    def _settled_by_wincc(self, orders: list[str], at: int) -> list[str]:
        """WinCC repeats each time in "Time_ms", as a spreadsheet's day number times a million."""
        headers = [names.squashed(header) for header in self._table.headers]
        for _, cells in self._table.sample[:1] if "timems" in headers else ():
            number, parts = re.match(r"\d{11}", cells[headers.index("timems")]), split_stamp(cells[at])
            if number and parts:
                day = (int(number[0]) // 10**6 - SPREADSHEET_1970) * DAY
                return [order for order in orders if day_start(parts[0], order) == day] or orders
        return orders


def _symmetric(date: str) -> bool:
    """Like 02/02/2025."""
    return day_start(date, "day-first") == day_start(date, "month-first")


def _only(marks: set[str]) -> str | None:
    return next(iter(marks)) if len(marks) == 1 else None
