"""Finds the table in a grid: its names among the titles, the labels around them, and its first rows."""

import collections
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from service.sources.files import names
from service.sources.files.context import Context, Grid, Row, Wanted, counted, listed, quoted
from service.sources.files.spellings import column_kind, decimal_marks, is_date, is_number, is_value, plain
from service.sources.files.units import KINDS, known_unit

MAX_COLUMNS = 5_000
SAMPLE_ROWS = 200
_MAX_TITLE_ROWS = 200
_MAX_LABEL_ROWS = 8
_COMMENTS = "# ", "##", "//", "```", "#group", "#datatype", "#default"  # the last three are InfluxDB's
# An archive of the Cedex Bio HT analyser has no header. Its columns depend on the software's version.
_CEDEX = {
    "5": "record,time,test,,,sample id,sample type,unit,flag,value,signal,",
    "6": "record,time,sample id,batch,sample type,,test,,unit,flag,value,signal,",
}


@dataclass(frozen=True)
class Table:
    """A grid with its header found."""

    context: Context
    grid: Grid
    line: int  # of the header
    headers: list[str]
    titles: list[Row]  # above the header
    labels: list[Row]  # kinds and units, between the header and the data
    first_line: int
    sample: list[Row]  # the first data rows. These and all above are as wide as the header.
    written: list[str]  # the header as the file has it
    select: Callable[[Iterator[Row]], Iterator[Row]] = iter  # applies `run_column` and `rows_where`

    def rows(self) -> Iterator[Row]:
        """The selected data rows. They may be of any width."""
        return self.select(self.all_rows())

    def all_rows(self) -> Iterator[Row]:
        return itertools.dropwhile(lambda row: row[0] < self.first_line, self.grid.rows())

    def column(self, at: int) -> Iterator[str]:
        return (cells[at] for _, cells in self.rows() if at < len(cells))

    @functools.cached_property
    def filled(self) -> list[list[str]]:
        """Each column's filled cells in the first rows."""
        return [[row[at] for _, row in self.sample if row[at].strip()] for at in range(len(self.headers))]

    @functools.cached_property
    def kinds(self) -> list[str]:
        """Each column's `column_kind`."""
        named = (names.is_hour(name) and "date" not in name.casefold() for name in self.headers)
        return list(map(column_kind, self.filled, named))

    @functools.cached_property
    def marks(self) -> set[str]:
        """The decimal marks of the first rows, or else of the first row that has any."""
        later = (decimal_marks(cells) for _, cells in self.rows())
        return decimal_marks(itertools.chain(*self.filled)) or next(filter(None, later), set())

    def named(self, name: str, setting: str) -> int:
        """The column that a setting names."""
        if not (found := names.match([Wanted(name, (name,), "")], dict(enumerate(self.headers)))):
            fix = f"Set `{setting}` in [file] to one of: {listed(filter(None, self.headers))}"
            other = 'If it is meant for another file, move it under [files.named."THAT FILE"]'
            raise self.context.error(f"there is no column {quoted(name)}. {fix}. {other}.", self.line)
        return found[name]


def padded(rows: list[Row], width: int) -> list[Row]:
    return [(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith(_COMMENTS) or (cells[0][:1] == "#" and not any(cells[1:]))


def find_table(grid: Grid, context: Context) -> Table:
    settings = context.settings
    filled = (row for row in grid.rows() if any(map(str.strip, row[1])))
    head = list(itertools.islice(filled, (settings.header_line or _MAX_TITLE_ROWS) + SAMPLE_ROWS))
    if not head:
        raise context.error("the file has no cells. Export it again.")
    if max(len(cells) for _, cells in head) > MAX_COLUMNS:
        raise context.error(f"the file is over the limit of {MAX_COLUMNS:,} columns. Export fewer tags.")
    first = [cell.strip() for cell in padded(head[:1], 9)[0][1]]
    if settings.column_names and not settings.header_line:
        at, line, headers = -1, 0, settings.column_names
    elif first[2] == "#ARC-FILE#" and first[8][:1] in _CEDEX:
        at, line, headers = 0, 0, _CEDEX[first[8][0]].split(",")
        context.note("a Cedex archive: its times of analysis stand in for the sampling times")
    else:
        at = _header_row(head, context)
        line, headers = head[at][0], settings.column_names or _cleaned(head[at][1])

    below = [row for row in head[at + 1 :] if not is_comment(row[1])]
    labels = list(itertools.takewhile(lambda row: _is_label(row[1], below[-1][1]), below))
    data = below[len(labels) :][:SAMPLE_ROWS]
    if labels and (not data or len(labels) > _MAX_LABEL_ROWS):
        labels, data = [], below[:SAMPLE_ROWS]  # not labels, but rows that cannot be read
    if gaps := _unnamed_gaps(headers, data):
        context.note(
            f"rows have more fields than names; {counted(len(gaps), 'empty field')} taken as unnamed"
        )
        headers, labels = _widened(headers, gaps), [(n, _widened(cells, gaps)) for n, cells in labels]
    # A line of names may end before the second line does.
    width = max([len(headers), *(len(cells) for _, cells in labels[:1] if cells[-1].strip())])
    titles, labels, data = (padded(rows, width) for rows in (head[: max(at, 0)], labels, data))
    headers = [*headers, *[""] * (width - len(headers))]
    if line and not settings.column_names:
        adjacent = [cells for n, cells in titles[-1:] if n == line - 1 and not is_comment(cells)]
        _complete_names(headers, _cleaned(adjacent[0]) if adjacent else [""] * width, labels, context)
    first_line = data[0][0] if data else head[-1][0] + 1
    written = padded([head[at]], width)[0][1] if line else []
    if headers[0] == "X_Value" and not any(cells[0].strip() for _, cells in data[:1]):
        _take_labview_period(titles, context)
    elif settings.row_interval and not context.lab:  # a column for the times, in case the file has none
        headers.append("")
        titles, labels, data = (padded(rows, width + 1) for rows in (titles, labels, data))
    return Table(context, grid, line, headers, titles, labels, first_line, data, written)


def _is_label(cells: Sequence[str], data: Sequence[str]) -> bool:
    """Whether it is a row of kinds or units, going by `data`, which is a row of data.

    Such a row has no values at all. Or it has words where `data` has values, no numbers, and no time in
    the first of those columns.
    """
    # A unit row may say "1" for a plain number.
    values = [at for at, cell in enumerate(cells) if is_value(cell) and not (at and cell.strip() == "1")]
    keys = [at for at, cell in enumerate(data[: len(cells)]) if is_value(cell)]
    words = [at for at in keys if cells[at].strip() and at not in values]
    numbers = any(is_number(cells[at]) for at in values)
    return not values or (bool(words) and keys[0] not in values and not numbers)


def _header_row(head: list[Row], context: Context) -> int:
    """The row that looks most like a header.

    In order of weight: it has several cells, has the names we look for, is no comment, has more words.
    """
    settings = context.settings
    if settings.header_line:
        for at, (line, _) in enumerate(head):
            if line == settings.header_line:
                return at
        raise context.error("this line is empty. Correct `header_line` in [file].", settings.header_line)
    stated = [settings.time_column, settings.tag_column, settings.value_column]
    asked = (name for each in context.wanted or () for name in each.headers)
    known = {names.squashed(name) for name in [*asked, *stated] if name}
    scores = {}
    for at, (_, row) in enumerate(head[:_MAX_TITLE_ROWS]):
        cells = [cell for cell in _cleaned(row) if cell]
        values = [cell for cell in cells if is_value(cell) and names.squashed(cell) not in known]
        if cells and not any(map(is_date, values)) and not (values and cells[0] == values[0]):
            hits = sum(not known.isdisjoint(names.loose_spellings(cell)) for cell in cells)
            timed = any(names.is_time(cell) and names.squashed(cell) not in known for cell in cells)
            # In a long file, a row of data has a wanted name too.
            hits = hits + 1 if timed else 0 if values else hits
            several = len(cells) > 1 or (len(row) == 2 and not row[0].strip())  # the time may have no name
            scores[at] = (several, hits, not is_comment(row), len(set(cells) - set(values)))
        elif len(cells) > 2 and scores and max(scores.values())[:2] >= (True, 2):
            break  # the data has begun
    if not scores or (len(head[-1][1]) > 1 and not max(scores.values())[0]):
        raise context.error("no line names the columns. Add a header, or set `column_names` in [file].")
    return max(scores, key=scores.__getitem__)


def _cleaned(cells: Sequence[str]) -> list[str]:
    texts = [" ".join(plain(cell[: names.MAX_NAME]).split()) for cell in cells]
    return [texts[0].removeprefix("# "), *texts[1:]]


def _complete_names(headers: list[str], above: list[str], labels: list[Row], context: Context) -> None:
    """The rows next to the header supply the names that it lacks, and tell apart those that it repeats."""
    below = [_cleaned(cells) for _, cells in labels]
    under = below[0] if below else [""] * len(headers)
    for at in [at for at, header in enumerate(headers) if not header]:
        spanned = at and under[at] and under[at - 1]  # as by a merged cell
        headers[at] = headers[at - 1] if spanned else "" if known_unit(under[at]) else under[at] or above[at]
    wanted = [] if any(map(names.is_tag, headers)) else context.wanted or ()
    for texts, cells in [*zip(below, (cells for _, cells in labels), strict=True), (above, above)]:
        found = names.match(wanted, dict(enumerate(headers)))
        # A single letter under a name of its own is more likely a unit.
        free = {
            at: texts[at]
            for at, header in enumerate(headers)
            if at not in found.values() and not names.is_time(header) and header != texts[at]
            if len(texts[at]) > 1 or headers.count(header) > 1
        }
        hits = {free[at] for at in names.match([w for w in wanted if w.name not in found], free).values()}
        for at in [at for at in free if free[at] in hits]:
            headers[at], cells[at] = free[at], ""
    groups = [*itertools.accumulate(above, lambda left, text: str(text or left), initial="")][1:]
    for texts in [*below, groups]:
        for name in [name for name, count in collections.Counter(headers).items() if name and count > 1]:
            twins = [at for at, header in enumerate(headers) if header == name]
            clock = names.is_time(name) and name != "T" and not context.lab
            by_place = clock or names.is_quality(name) or names.is_qualifier(name)  # tells whose they are
            for at in twins if len({texts[at] for at in twins}) > 1 and not by_place else ():
                unit = known_unit(texts[at]) and not KINDS.fullmatch(texts[at])
                text = f"[{texts[at].strip('()[]')}]" if unit else texts[at]
                headers[at] = (f"{texts[at]} {name}" if texts is groups else f"{name} {text}").strip()


def _take_labview_period(titles: list[Row], context: Context) -> None:
    """LabVIEW may leave its time column empty, and give each channel's start and period above the header."""
    stated = {row[0]: {cell.replace(",", ".") for cell in row[1:] if cell.strip()} for _, row in titles}
    texts = [*stated.get("X0", ["0"]), *stated.get("Delta_X", ())]
    if len(texts) != 2 or not all(re.fullmatch(r"\d+\.?\d*([eE][-+]?\d\d?)?", text) for text in texts):
        raise context.error("its channels do not share one X0 and Delta_X. Export it with X columns.")
    offset = context.settings.clock_offset + float(texts[0])
    changes = {"row_interval": context.settings.row_interval or float(texts[1]), "clock_offset": offset}
    context.settings = context.settings.model_copy(update=changes)


def _unnamed_gaps(headers: Sequence[str], data: list[Row]) -> list[int]:
    """Always empty fields that the header leaves out, if they account for all the extra ones."""
    if not data:
        return []
    width = collections.Counter(len(cells) for _, cells in data).most_common(1)[0][0]
    full = [cells for _, cells in data if len(cells) == width]
    empty = [at for at in range(width) if not any(cells[at].strip() for cells in full)]
    return empty if len(empty) == width - len(headers) and width - 1 not in empty else []


def _widened(cells: Sequence[str], gaps: list[int]) -> list[str]:
    rest = iter(cells)
    return ["" if at in gaps else next(rest, "") for at in range(len(cells) + len(gaps))]
