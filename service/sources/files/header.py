"""Finds the header among titles, and the unit rows below it."""

import collections
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from service.config.files import FileFormat
from service.sources.files import names
from service.sources.files.grids import Grid, Row, padded
from service.sources.files.names import MAX_NAME, Wanted
from service.sources.files.numbers import plain
from service.sources.files.remarks import Remarks, counted, listed, quoted
from service.sources.files.stamps import is_date, is_value

MAX_COLUMNS = 5_000
SAMPLE_ROWS = 200
_MAX_TITLE_ROWS = 200
_MAX_LABEL_ROWS = 8
# An archive of the Cedex Bio HT analyser has no header.
_CEDEX_5 = "record,time,test,,,sample id,sample type,unit,flag,value,signal,".split(",")  # noqa: SIM905


@dataclass(frozen=True)
class Table:
    """A grid with its header found."""

    grid: Grid
    line: int  # of the header
    headers: list[str]
    labels: list[Row]  # kinds and units, between the header and the data
    first_line: int
    sample: list[Row]  # the first data rows, as wide as the header
    written: list[str]  # the header as the file has it

    def rows(self) -> Iterator[Row]:
        return itertools.dropwhile(lambda row: row[0] < self.first_line, self.grid.rows())

    def column(self, at: int) -> Iterator[str]:
        return (cells[at] for _, cells in self.rows() if at < len(cells))

    def sampled(self, at: int) -> list[str]:
        """The filled cells of a column in the first rows."""
        return [cells[at] for _, cells in self.sample if cells[at].strip()]

    def named(self, name: str, setting: str, remarks: Remarks) -> int:
        """The column that a setting names."""
        found = names.match([Wanted(name, (name,), "")], dict(enumerate(self.headers)))
        if not found:
            raise remarks.error(
                f"there is no column {quoted(name)}. Set `{setting}` in [files] to one of: "
                f"{listed([header for header in self.headers if header])}. "
                'If it is meant for another file, move it under [files.named."THAT FILE"].',
                self.line,
            )
        return found[name]


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith(("# ", "##", "//", "```")) or (cells[0][:1] == "#" and not any(cells[1:]))


def find_table(grid: Grid, wanted: Sequence[Wanted] | None, settings: FileFormat, remarks: Remarks) -> Table:
    filled = (row for row in grid.rows() if any(map(str.strip, row[1])))
    head = list(itertools.islice(filled, (settings.header_line or _MAX_TITLE_ROWS) + SAMPLE_ROWS))
    if not head:
        raise remarks.error("the file has no cells. Export it again.")
    if max(len(cells) for _, cells in head) > MAX_COLUMNS:
        raise remarks.error(f"the file is over the limit of {MAX_COLUMNS:,} columns. Export fewer tags.")
    if settings.column_names and not settings.header_line:
        at, line, headers = -1, 0, settings.column_names
    elif [cell.strip() for cell in head[0][1][2:3]] == ["#ARC-FILE#"] and len(head[-1][1]) == len(_CEDEX_5):
        at, line, headers = 0, 0, _CEDEX_5
        remarks.say(
            "a Cedex archive: its times are those of the analysis, and stand in for the sampling times"
        )
    else:
        at = _header_row(head, wanted or (), settings, remarks)
        line = head[at][0]
        headers = settings.column_names or _headers(head[at][1], head[at - 1][1] if at else [])

    below = [row for row in head[at + 1 :] if not is_comment(row[1])]
    labels = list(itertools.takewhile(lambda row: _is_label(row[1]), below))
    data = below[len(labels) :][:SAMPLE_ROWS]
    if labels and (not data or len(labels) > _MAX_LABEL_ROWS):
        labels, data = [], below[:SAMPLE_ROWS]  # not labels, but rows that cannot be read
    if gaps := _unnamed_gaps(headers, data):
        remarks.say(f"rows have more fields than names; {counted(len(gaps), 'empty field')} taken as unnamed")
        headers, labels = _widened(headers, gaps), [(n, _widened(cells, gaps)) for n, cells in labels]
    width = len(headers)
    first_line = data[0][0] if data else head[-1][0] + 1
    written = padded([head[at]], width)[0][1] if line else []
    return Table(grid, line, list(headers), padded(labels, width), first_line, padded(data, width), written)


def _is_label(cells: Sequence[str]) -> bool:
    values = [cell.strip() for cell in cells if is_value(cell)]
    # A unit row may say "1" for a plain number.
    return not values or (set(values) == {"1"} and not is_value(cells[0]))


def _header_row(head: list[Row], wanted: Sequence[Wanted], settings: FileFormat, remarks: Remarks) -> int:
    """The row that looks most like a header.

    In order of weight: it has several cells, has the names we look for, is no comment, has more words.
    """
    if settings.header_line:
        for at, (line, _) in enumerate(head):
            if line == settings.header_line:
                return at
        raise remarks.error("this line is empty. Correct `header_line` in [files].", settings.header_line)
    stated = [settings.time_column, settings.tag_column, settings.value_column]
    known = {
        names.squashed(name) for name in [*(h for each in wanted for h in each.headers), *stated] if name
    }
    scores = {}
    for at, (_, row) in enumerate(head[:_MAX_TITLE_ROWS]):
        cells = [cell for cell in _headers(row, head[at - 1][1] if at else []) if cell]
        values = [cell for cell in cells if is_value(cell) and names.squashed(cell) not in known]
        if cells and not any(map(is_date, values)) and not (values and cells[0] == values[0]):
            hits = sum(not known.isdisjoint(names.loose_spellings(cell)) for cell in cells)
            timed = any(names.is_time(cell) and names.squashed(cell) not in known for cell in cells)
            # In a long file, a row of data has a wanted name too.
            hits = hits + 1 if timed else 0 if values else hits
            words = len(set(cells) - set(values))
            scores[at] = (len(cells) > 1, hits, not is_comment(row), words)
        elif len(cells) > 2 and scores and max(scores.values())[:2] >= (True, 2):
            break  # the data has begun
    if not scores or (len(head[-1][1]) > 1 and not max(scores.values())[0]):
        raise remarks.error("no line names the columns. Add a header, or set `column_names` in [files].")
    return max(scores, key=scores.__getitem__)


def _headers(cells: Sequence[str], above: Sequence[str]) -> list[str]:
    headers = [" ".join(plain(cell[:MAX_NAME]).split()) for cell in cells]
    headers[0] = headers[0].removeprefix("# ")
    # Side-by-side blocks of "Timestamp, Value" carry their tag in the row above.
    if sum(map(names.is_value, headers)) > 1:
        for at, header in enumerate(headers):
            if names.is_value(header):
                headers[at] = next(filter(None, map(plain, reversed(above[: at + 1]))), header)
    return headers


def _unnamed_gaps(headers: Sequence[str], data: list[Row]) -> list[int]:
    """Always empty fields that the header leaves out, if they account for all the extra ones."""
    if not data:
        return []
    width = collections.Counter(len(cells) for _, cells in data).most_common(1)[0][0]
    full = [cells for _, cells in data if len(cells) == width]
    empty = [at for at in range(width) if not any(cells[at].strip() for cells in full)]
    return empty if len(empty) == width - len(headers) and width - 1 not in empty else []


def _widened(cells: Sequence[str], gaps: list[int]) -> list[str]:
    wide = list(cells)
    for at in gaps:
        wide.insert(at, "")
    return wide
