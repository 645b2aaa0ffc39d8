"""A workbook's sheets as grids of cells."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from typing import BinaryIO

from service.config.files import FileFormat
from service.sources.files.grids import Grid, Row
from service.sources.files.numbers import Exact
from service.sources.files.remarks import Remarks, quoted

WORKBOOK_SIGNATURES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # the first bytes of xlsx and of xls
MAX_WORKBOOK_BYTES = 200_000_000  # unpacked; a sheet is held in memory whole
MAX_WORKBOOK_CELLS = 20_000_000


def sheet_grids(file: BinaryIO, settings: FileFormat, remarks: Remarks) -> list[Grid]:
    from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum

    def grid(sheet: CalamineSheet) -> Grid:
        def rows() -> Iterator[Row]:
            for line, cells in enumerate(sheet.iter_rows() if sheet.height else (), 1):
                yield line, [_cell(cell) for cell in cells]

        return Grid(rows, f"sheet {quoted(sheet.name)}", sheet=sheet.name)

    try:
        too_large = _is_too_large(file)
        if not too_large:
            file.seek(0)
            book = CalamineWorkbook.from_filelike(file)
            names = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
            chosen = [name for name in names if settings.sheet in (None, name)]
            grids = [grid(book.get_sheet_by_name(name)) for name in chosen]
    except Exception as error:  # zipfile, zlib and calamine each have their own kinds
        raise remarks.error(
            f"this is not a workbook that can be read ({error}). Save it again as xlsx or CSV."
        ) from error
    if too_large:
        raise remarks.error(
            f"the workbook is over the limit of {MAX_WORKBOOK_BYTES // 10**6} MB unpacked or "
            f"{MAX_WORKBOOK_CELLS:,} cells. Save the sheet as CSV."
        )
    if not grids:
        raise remarks.error(
            f"there is no sheet {quoted(settings.sheet or '')}. "
            f"Set `sheet` in [files] to one of: {', '.join(map(quoted, names))}."
        )
    return grids


def _is_too_large(file: BinaryIO) -> bool:
    if not zipfile.is_zipfile(file):
        return file.seek(0, io.SEEK_END) > MAX_WORKBOOK_BYTES
    with zipfile.ZipFile(file) as archive:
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
        return Exact(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)
