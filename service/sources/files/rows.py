"""Rows that are not plain data: too long, too short, totals, comments, or without a time."""

import collections
import re

from service.config.files import FileFormat
from service.sources.files.clocks import Clock
from service.sources.files.grids import Row, padded
from service.sources.files.header import Table, is_comment
from service.sources.files.layout import Series
from service.sources.files.numbers import is_number, plain
from service.sources.files.remarks import Remarks, counted, quoted

_SUMMARY = re.compile(
    r"(?i)\W*(grand )?(totals?|sum|summe|average|avg|mean|median|min|max|st\w*dev|std|count)(imum)?\W*"
)
_MOST_SUMMARY_ROWS = 8


class RowChecks:
    """Each odd row is either counted with its reason, or stops the reader."""

    def __init__(self, table: Table, settings: FileFormat, lab: bool, remarks: Remarks) -> None:
        self._table, self._settings, self._lab, self._remarks = table, settings, lab, remarks
        self.seen = 0

    def refuse(self, problem: str, reason: str, line: int) -> None:
        if not self._settings.skip_bad_rows:
            raise self._remarks.error(f"{problem}, or set skip_bad_rows = true in [files].", line)
        self._remarks.count("row", f"dropped: {reason}", line)

    def drop_totals(self, rows: list[Row]) -> None:
        """For elapsed time, in which a last row of totals has what looks like a time."""
        for row in rows[-_MOST_SUMMARY_ROWS:]:
            if _SUMMARY.fullmatch(next(filter(None, row[1]), "")):
                rows.remove(row)
                self.seen += 1
                self._remarks.count("row", "dropped: a summary or comment", row[0])

    def full_width(self, rows: list[Row]) -> list[Row]:
        """The rows whose cells surely lie under their names, each at least as wide as the header."""
        width = len(self._table.headers)
        if all(len(cells) == width for _, cells in rows):
            self.seen += len(rows)
            return rows
        rows = [row for row in rows if any(map(str.strip, row[1])) and not is_comment(row[1])]
        self.seen += len(rows)
        named = max((at + 1 for at, header in enumerate(self._table.headers) if header), default=width)
        lengths = collections.Counter(len(cells) for _, cells in rows)
        usual = max(width, max(lengths, key=lengths.__getitem__, default=0))
        # Some programs leave out empty fields at the end. In other files a short row is a damaged one,
        # and between spaces there is no telling which field is missing.
        short = sum(count for length, count in lengths.items() if length < named)
        ends_left_out = (self._lab or short > max(1, len(rows) // 20)) and self._table.grid.separator != " "
        kept = []
        for line, cells in rows:
            if any(map(str.strip, cells[named if len(cells) > usual else width :])):
                self.refuse(
                    f"{counted(len(cells), 'field')} under {counted(width, 'name')}, so values may have "
                    "shifted. Put quotes around a field that holds the separator",
                    "too many fields",
                    line,
                )
            elif len(cells) < named and not ends_left_out:
                self._remarks.count("row", "dropped: too few fields", line)
            else:
                if len(cells) < named:
                    self._remarks.count("row", "with too few fields, taken to lack the last ones", line)
                kept.append((line, cells))
        return padded(kept, width)

    def explain_missing_time(self, row: Row, series: Series, clock: Clock) -> None:
        line, cells = row
        text = clock.cells([row])[0].strip()
        header = self._table.headers[series.time[0]]
        if header and header in map(plain, cells):
            if [plain(cell) for cell in cells] != [plain(cell) for cell in self._table.written]:
                raise self._remarks.error(
                    "a second, different header begins here. Split the file in two.", line
                )
            self._remarks.count("row", "dropped: the header again", line)
        elif not any(is_number(cells[column.at].lstrip("< ")) for column in series.columns):
            if text:
                self._remarks.count("row", "dropped: neither time nor values", line)
        elif is_comment(cells) or any(map(_SUMMARY.fullmatch, [text, next(filter(None, cells))])):
            self._remarks.count("row", "dropped: a summary or comment", line)
        elif not text and not self._lab:
            self._remarks.count("row", "dropped: no time", line)
        else:
            example = "as a number, like the others" if clock.reader.elapsed else "like 2025-02-03 06:00:00"
            self.refuse(
                f"{quoted(text)} in column {quoted(header)} is not a time that fits the others "
                f"({clock.reader.description}). Write it {example}",
                "unreadable time",
                line,
            )
