"""From a path to the one table that is meant: the right sheet, and the right run within it."""

import contextlib
import dataclasses
import io
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from service.config.files import FileFormat
from service.errors import UserError
from service.sources.files import names
from service.sources.files.grids import Grid, Row, Source, padded
from service.sources.files.header import SAMPLE_ROWS, Table, find_table
from service.sources.files.layout import Layout, find_layout
from service.sources.files.names import Wanted
from service.sources.files.numbers import plain
from service.sources.files.remarks import Remarks, listed, quoted
from service.sources.files.text import SAMPLE_BYTES, text_grid
from service.sources.files.workbooks import WORKBOOK_SIGNATURES, sheet_grids


def split_run(source: Source) -> tuple[Source, str | None]:
    """FILE#RUN as its two parts, unless a file has just that name."""
    if isinstance(source, Path) and not source.exists():
        name, _, run = source.name.rpartition("#")
        if name and run:
            return source.with_name(name), run
    return source, None


def open_table(
    source: Source,
    run: str | None,
    wanted: Sequence[Wanted] | None,
    settings: FileFormat,
    max_bytes: int,
    lab: bool,
    remarks: Remarks,
) -> tuple[Table, Layout]:
    def lay_out(grid: Grid, remarks: Remarks) -> tuple[Table, Layout]:
        table = _one_run(find_table(grid, wanted, settings, remarks), run, settings, remarks)
        return table, find_layout(table, wanted, settings, lab, remarks)

    headers = [header for each in wanted or () for header in each.headers]
    grids = _open_grids(source, settings, headers, max_bytes, remarks)
    if len(grids) > 1:
        fitting, errors = [], []
        for grid in grids:
            try:
                table, layout = lay_out(grid, Remarks(f"{remarks.name}, {grid.description}"))
            except UserError as error:
                errors.append(str(error))
            else:
                fitting.append((bool(layout.series and table.sample), grid))
        if not fitting:
            raise UserError("\n".join(errors[:10]))
        grids = [grid for has_columns, grid in fitting if has_columns] or [fitting[0][1]]
        if len(grids) > 1:
            sheets = listed([grid.sheet for grid in grids])
            raise remarks.error(f"the sheets {sheets} all fit. Choose one with `sheet` in [files].")
    return lay_out(grids[0], remarks)


def _open_grids(
    source: Source, settings: FileFormat, headers: Sequence[str], max_bytes: int, remarks: Remarks
) -> list[Grid]:
    @contextlib.contextmanager
    def opened() -> Iterator[BinaryIO]:
        try:
            with source.open("rb") if isinstance(source, Path) else io.BytesIO(source[1]) as file:
                yield file
        except OSError as error:
            raise remarks.error(
                f"the file cannot be read ({error.strerror or 'it is not a regular file'}). Check the path."
            ) from error

    with opened() as file:
        size = file.seek(0, io.SEEK_END)
        if size > max_bytes:
            raise remarks.error(f"the file is over the limit of {max_bytes // 10**6:,} MB. Split it by time.")
        file.seek(0)
        sample = file.read(SAMPLE_BYTES)
        if sample.startswith(WORKBOOK_SIGNATURES):
            return sheet_grids(file, settings, remarks)
    return [text_grid(opened, sample, settings, headers, remarks)]


def _one_run(table: Table, run: str | None, settings: FileFormat, remarks: Remarks) -> Table:
    column = settings.run_column
    if run is None and not (column and names.squashed(column) in map(names.squashed, table.headers)):
        return table
    if not column:
        raise remarks.error(
            "to pick a run, name the column that tells runs apart with `run_column` in [files]."
        )
    at = table.named(column, "run_column", remarks)

    def rows() -> Iterator[Row]:
        # A merged cell names the run only in its first row.
        current = ""
        for line, cells in table.rows():
            current = (plain(cells[at]) if at < len(cells) else "") or current
            if current == run:
                yield line, cells

    runs = [name for name in dict.fromkeys(map(plain, table.column(at))) if name]
    if run is None and len(runs) <= 1:
        return table
    if run not in runs:
        raise remarks.error(
            f"column {quoted(column)} has the runs {listed(runs)}. Pick one by adding its name to the path, "
            f"as in FILE#{runs[0] if runs else 'RUN'}."
        )
    sample = padded(list(itertools.islice(rows(), SAMPLE_ROWS)), len(table.headers))
    return dataclasses.replace(table, grid=dataclasses.replace(table.grid, rows=rows), sample=sample)
