"""Picks what is meant in a file: the sheets, members or sections that fit, and some of their rows."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from service.config.files import FileSettings
from service.errors import UserError
from service.sources.files import names
from service.sources.files.context import Context, FileSource, Grid, Row, Wanted, listed, quoted
from service.sources.files.layout import Layout, find_layout
from service.sources.files.opening import MAX_PARTS, open_grids
from service.sources.files.spellings import is_value, plain, starts_with_number
from service.sources.files.tables import SAMPLE_ROWS, Table, find_table, padded


def open_parts(
    source: FileSource, wanted: Sequence[Wanted] | None, settings: FileSettings, max_bytes: int, lab: bool
) -> list[Layout]:
    """The layout of the part that fits. A data file may have several, if each holds other variables."""
    name, run = str(source) if isinstance(source, Path) else plain(source[0])[:200], None
    if isinstance(source, Path) and "#" in source.name.strip("#") and not source.exists():
        source, run = source.with_name(source.name.rpartition("#")[0]), source.name.rpartition("#")[2]
    file = Path(source if isinstance(source, Path) else name).name
    whole = Context(name, file, wanted, settings.for_file(file), lab)
    uncut = open_grids(source, max_bytes, whole)
    grids = [section for grid in uncut for section in _sections(grid)]
    if whole.settings.sheet and (parts := [grid.part for grid in grids if grid.part]):
        grids = [grid for grid in grids if grid.part == whole.settings.sheet]
        if not grids:
            problem = f"there is no sheet {quoted(whole.settings.sheet)}"
            raise whole.error(f"{problem}. Set `sheet` in [file] to one of: {listed(parts)}.")
    errors, several = [], len(grids) > 1

    def layouts(grids: Iterable[Grid], line_word: str = "line") -> Iterator[Layout]:
        for grid in grids:
            context = replace(whole, name=name + f", {quoted(grid.part)}" * several, line_word=line_word)
            try:
                yield find_layout(_chosen_rows(find_table(grid, context), run))
            except UserError as error:
                errors.append(str(error))

    found = list(layouts(grids))
    # Failing those, the sections may be of one table, or the samples may stand in columns.
    joined = layouts(grid for grid in uncut if several and grid.separator and grid not in grids)
    others = itertools.chain(joined, layouts(filter(None, map(_transposed, grids)), "column"))
    fitting = [each for each in found if each.fits] or [each for each in others if each.fits]
    if not (fitting or found):
        raise UserError("\n".join(errors[: len(grids)][:10]) or f"{name}: it has no table. Export it again.")
    variables = [variable for each in fitting for variable in each.names]
    if len(fitting) > 1 and (lab or not wanted or len(set(variables)) < len(variables)):
        parts = [each.table.grid.part for each in fitting]
        raise whole.error(f"the parts {listed(parts)} all fit. Choose one with `sheet` in [file].")
    return fitting or found[: 1 if lab else None]


def _sections(grid: Grid) -> list[Grid]:
    """Cuts text that begins with a line like "[Events]" at each such line that follows an empty one.

    Sections that all have the same header stay one grid.
    """

    def marks(rows: Iterator[Row]) -> Iterator[tuple[int, str]]:
        last = -1
        for line, (first, *others) in rows:
            if line > last + 1 and re.fullmatch(r"\[.+\]", first) and not any(others):
                yield line, first[1:-1]
            last = line if first or any(others) else last

    def rows(start: int, end: float) -> Iterator[Row]:
        return (row for row in itertools.takewhile(lambda row: row[0] < end, grid.rows()) if row[0] > start)

    if not grid.separator or not any(marks(itertools.islice(grid.rows(), 1))):
        return [grid]
    found = [*itertools.islice(marks(grid.rows()), MAX_PARTS)]
    spans = zip(found, [*(line for line, _ in found[1:]), float("inf")], strict=True)
    sections = [replace(grid, rows=partial(rows, start, end), part=name) for (start, name), end in spans]
    headers = {tuple(next(section.rows(), (0, []))[1]) for section in sections}
    return sections if len(headers) > 1 else [grid]


def _transposed(grid: Grid) -> Grid | None:
    """The columns as rows, if it is a short sheet with names down its first column."""
    rows = [row for row in itertools.islice(grid.rows(), SAMPLE_ROWS) if any(map(str.strip, row[1][1:]))]
    if not rows or rows[-1][0] >= SAMPLE_ROWS or any(is_value(cells[0]) for _, cells in rows):
        return None
    columns = list(zip(*(cells for _, cells in padded(rows, max(len(row[1]) for row in rows))), strict=True))
    return replace(grid, rows=lambda: enumerate(map(list, columns), 1), description="a transposed sheet")


def _chosen_rows(table: Table, run: str | None) -> Table:
    context, column = table.context, table.context.settings.run_column
    if run is not None and not column:
        raise context.error("to pick a run, name the column of runs with `run_column` in [file].")
    if column and (run is not None or names.squashed(column) in map(names.squashed, table.headers)):
        table = _rows_where(table, table.named(column, "run_column"), run, "runs", "a path like FILE#RUN")
    for name, text in context.settings.rows_where.items():
        table = _rows_where(table, table.named(name, "rows_where"), text, "entries", "`rows_where` in [file]")
    return table


def _rows_where(table: Table, at: int, text: str | None, noun: str, means: str) -> Table:
    """Only the rows with `text` in the column `at`. `noun` and `means` are words for the messages."""
    header = table.headers[at]

    def select(rows: Iterator[Row]) -> Iterator[Row]:
        current = ""  # a name may stand only in the first of its rows
        heading: list[Row] = []  # a repeated header and its units, which the reader must check
        for line, cells in table.select(rows):
            if header in cells and not _has_data(cells):
                heading = [(line, cells)]
                continue
            current = (plain(cells[at]) if at < len(cells) else "") or current
            if heading and not _has_data(cells):
                heading.append((line, cells))
            elif current == text:
                yield from heading
                yield line, cells
                heading = []

    found = [name for name in dict.fromkeys(map(plain, table.column(at))) if name not in ("", header)]
    if text is None and len(found) <= 1:
        return table
    has = f"column {quoted(header)} has the {noun} {listed(found)}"
    if text not in found:
        raise table.context.error(f"{has}. Pick one with {means}.")
    table.context.note(f"{has}; only {quoted(text)} is read")
    data = (row for row in select(table.all_rows()) if _has_data(row[1]))
    sample = padded(list(itertools.islice(data, SAMPLE_ROWS)), len(table.headers))
    return replace(table, select=select, sample=sample)


def _has_data(cells: list[str]) -> bool:
    return any(starts_with_number(cell) or is_value(cell) for cell in cells)
