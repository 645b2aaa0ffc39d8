"""A workbook's sheets as grids of cells."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from service.errors import UserError
from service.sources.files.context import Context, Grid, Row, quoted
from service.sources.files.spellings import StoredNumber, is_number

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

ZIP, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # first bytes
MAX_WORKBOOK_BYTES = 200_000_000  # unpacked; a sheet is held in memory whole
MAX_WORKBOOK_CELLS = 20_000_000

_Places = set[tuple[int, int]]  # rows and columns, from 0


def sheet_grids(content: bytes, context: Context) -> list[Grid]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    def grid(sheet: "CalamineSheet", struck: _Places) -> Grid:
        left = sheet.start[1] if sheet.start else 0  # calamine leaves out empty columns, but not empty rows
        merged = {(top, at - left): bottom for (top, at), (bottom, _) in sheet.merged_cell_ranges or ()}

        def rows() -> Iterator[Row]:
            held: dict[int, tuple[int, str]] = {}
            for row, values in enumerate(_values(sheet, context)):
                cells = [_cell(value) for value in values]
                # A date or name merged down several rows holds for each. A result must not count twice.
                for at, cell in enumerate(cells if merged else ()):
                    if (row, at) in merged and not is_number(cell):
                        held[at] = merged[row, at], cell
                    elif row <= held.get(at, (-1, ""))[0]:
                        cells[at] = held[at][1]
                # Only numbers go, as the rows below may need the date. A struck time takes the whole row's.
                if gone := [at for at in range(len(cells) if struck else 0) if (row, at + left) in struck]:
                    whole = any(isinstance(values[at], datetime.date | datetime.time) for at in gone)
                    for at in range(len(cells)) if whole else gone:
                        cells[at] = "struck out" if is_number(cells[at]) else cells[at]
                yield row + 1, cells

        return Grid(rows, f"sheet {quoted(sheet.name)}", part=sheet.name)

    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(ZIP) else None
        if len(content) > MAX_WORKBOOK_BYTES or (archive and _is_too_large(archive)):
            limits = f"{MAX_WORKBOOK_BYTES // 10**6} MB unpacked or {MAX_WORKBOOK_CELLS:,} cells"
            raise context.error(f"the workbook is over the limit of {limits}. Save the sheet as CSV.")
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        names = [name for name in names if name == context.settings.sheet] or names
        styled = archive and "xl/styles.xml" in archive.namelist()
        strikes = archive and styled and re.search(rb'strike(?! val="[0f])', archive.read("xl/styles.xml"))
        struck = _struck_cells(content, names) if strikes else {}
        return [grid(book.get_sheet_by_name(name), struck.get(name, set())) for name in names]
    except UserError:
        raise
    except BaseException as error:
        if not _is_failure(error):
            raise
        raise context.error(f"this is not a workbook that can be read ({error}). Save it as CSV.") from error


def _values(sheet: "CalamineSheet", context: Context) -> Iterator[Sequence[object]]:
    """calamine converts a cell only when its row is asked for, so that can fail too."""
    rows = iter(sheet.iter_rows() if sheet.height else ())
    for line in itertools.count(1):
        try:
            values = next(rows, None)
        except BaseException as error:
            if not _is_failure(error):
                raise
            raise context.error(
                f"a cell of sheet {quoted(sheet.name)} cannot be read ({error}). "
                "Look in this row for a date or time that is out of range, and correct or clear it.",
                line,
            ) from error
        if values is None:
            return
        yield values


def _is_failure(error: BaseException) -> bool:
    """zipfile, zlib, calamine and openpyxl each have their own kinds.

    A panic in calamine's Rust is no `Exception`, and its class cannot be imported.
    """
    return isinstance(error, Exception) or type(error).__name__ == "PanicException"


def _struck_cells(content: bytes, names: list[str]) -> dict[str, _Places]:
    """calamine reads no fonts. openpyxl does, but is slower."""
    import openpyxl

    struck = {}
    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, keep_links=False)
        for name in names:
            book[name].reset_dimensions()  # the declared ones may be wrong
            filled = (cell for row in book[name].iter_rows() for cell in row if cell.value is not None)
            struck[name] = {(cell.row - 1, cell.column - 1) for cell in filled if cell.font.strike}
    return struck


def _is_too_large(archive: zipfile.ZipFile) -> bool:
    if sum(part.file_size for part in archive.infolist()) > MAX_WORKBOOK_BYTES:
        return True
    # A sheet is loaded as a rectangle, which one stray cell in a far corner makes huge.
    parts = (name for name in archive.namelist() if name.endswith(".xml"))
    return sum(_cells_spanned(archive, name) for name in parts) > MAX_WORKBOOK_CELLS


def _cells_spanned(archive: zipfile.ZipFile, name: str) -> int:
    """From A1 to the last filled row and column, found in the XML without loading the sheet."""
    columns, height, tail = {b""}, 0, b""
    with archive.open(name) as part:
        while block := part.read(1 << 20):
            filled = re.findall(rb' r="([A-Z]{1,3})(\d{1,9})"[^<>/]*>', tail + block)
            columns.update(column for column, _ in filled)
            height = max(height, max((int(row) for _, row in filled), default=0))
            tail = block[-200:]
    last = max(columns, key=lambda letters: (len(letters), letters))
    return height * int(sum((letter - 64) * 26**place for place, letter in enumerate(last[::-1])))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return StoredNumber(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)
