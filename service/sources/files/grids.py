"""From bytes to rows of cells: encodings, separators and workbooks."""

import codecs
import contextlib
import csv
import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from service.config.files import FileFormat
from service.sources.files.numbers import Exact, is_number
from service.sources.files.remarks import Remarks, quoted
from service.sources.files.stamps import is_clock, is_date

Source = Path | tuple[str, bytes]
Row = tuple[int, list[str]]  # the line number, and the cells

MAX_WORKBOOK_BYTES = 200_000_000  # unpacked; a sheet is held in memory whole
MAX_WORKBOOK_CELLS = 20_000_000
MAX_COLUMNS = 5_000
_SAMPLE_BYTES = 1 << 18

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp850")
_CODE_PAGES_ASIAN = ("cp932", "gbk", "cp949", "cp950")
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


@dataclass(frozen=True)
class Grid:
    """A text file or one sheet. `rows` may be called again, and leaves out empty lines."""

    rows: Callable[[], Iterator[Row]]
    description: str
    separator: str | None = None  # None in a workbook
    sheet: str = ""


def open_grids(
    source: Source, settings: FileFormat, headers: Sequence[str], max_bytes: int, remarks: Remarks
) -> list[Grid]:
    """The tables in a file. `headers`, the names to look for, help to tell code pages apart."""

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
        sample = file.read(_SAMPLE_BYTES)
        if sample.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _sheets(file, settings, remarks)

    encoding = _encoding(sample, settings, headers)
    text = sample.decode(encoding, "replace")
    if not text.strip():
        raise remarks.error("the file is empty. Export it again.")
    binary = len(re.findall(r"\0+|[\1-\x08\x0e-\x19]", text)) > 2 + len(text) / 100
    if binary or sample.startswith(b"\x1f\x8b") or re.match(r'\s*(\[?\s*\{\s*"|<[?!]|<html|%PDF)', text):
        raise remarks.error("this is not a table. Export it as CSV, TSV or xlsx, and do not compress it.")
    lines = re.split(r"[\r\n]+", text, maxsplit=200)[:200]
    if size > len(sample) and len(lines) < 3:
        raise remarks.error(f"its lines are over {_SAMPLE_BYTES // 2000} kB long. Is it the right file?")
    separator = settings.separator or _separator(lines)

    def rows() -> Iterator[Row]:
        with opened() as file, io.TextIOWrapper(file, encoding, "polysense-stray-bytes") as stream:
            yield from _split(stream, separator, remarks)

    between = _SEPARATORS.get(separator, quoted(separator))
    return [Grid(rows, f"{encoding.removesuffix('-sig')} text with {between}", separator)]


def _stray_bytes(error: UnicodeError) -> tuple[str, int]:
    """A line that another program added to a UTF-8 file is most likely in the Western code page."""
    assert isinstance(error, UnicodeDecodeError)
    stray = error.object[error.start : error.end]
    return stray.decode("cp1252", "replace") if error.encoding == "utf-8" else "\ufffd", error.end


codecs.register_error("polysense-stray-bytes", _stray_bytes)


def _encoding(sample: bytes, settings: FileFormat, headers: Sequence[str]) -> str:
    for mark, encoding in _MARKS.items():
        if sample.startswith(mark):
            return encoding
    if settings.encoding:
        return settings.encoding
    written = sample.rstrip(b"\0")  # a power cut leaves zeros at the end of a log
    for encoding, high_bytes in (("utf-16-le", written[1::2]), ("utf-16-be", written[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes):
            return encoding
    foreign_letters = re.findall(
        r"[^\0-\x7f]", codecs.getincrementaldecoder("utf-8")("replace").decode(sample)
    )
    if foreign_letters.count("\ufffd") <= len(foreign_letters) / 3 or "\ufffd".encode() in sample:
        return "utf-8"
    # A code page matters only to names and units, so the names that we look for can choose it.
    foreign = [header.casefold() for header in headers if not header.isascii()]

    def names_found(encoding: str) -> int:
        text = sample.decode(encoding, "replace").casefold()
        return sum(header in text for header in foreign)

    return max((*_CODE_PAGES, *_CODE_PAGES_ASIAN, "utf-8"), key=names_found)


def _separator(lines: list[str]) -> str:
    if stated := re.fullmatch(r'"?sep=([^"])"?\s*', lines[0]):
        return stated[1]

    def values_found(separator: str) -> int:
        found = 0
        for line in lines:
            cells = [cell.strip(' "') for cell in line.split(separator, 50)]
            if separator != "," or not re.search(r"[;\t|]", line) or any(map(is_date, cells)):
                found += (len(cells) > 1) * sum(is_number(c) or is_date(c) or is_clock(c) for c in cells)
        return found

    scores = {separator: values_found(separator) for separator in _SEPARATORS}
    best = max("\t;|,", key=lambda separator: (scores[separator], lines[0].count(separator) > 0))
    return " " if not scores[best] and scores[" "] and best not in lines[0] else best


def _split(stream: io.TextIOWrapper, separator: str, remarks: Remarks) -> Iterator[Row]:
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    swallowed = re.compile(rf"\n[^\n]*\d{re.escape(separator)}[-+]?\d")
    unclosed = "a quotation mark is not closed, so it swallows the next rows. Close or remove it."
    line = 0
    try:
        for cells in reader:
            start, line = line + 1, reader.line_num
            if start != line and any(map(swallowed.search, cells)):
                raise remarks.error(unclosed, start)
            if cells:
                yield start, cells
    except csv.Error as error:
        problem = unclosed if reader.line_num > line + 1 else "a field is far too long. Remove this line."
        raise remarks.error(problem, line + 1) from error
    except UnicodeError as error:
        raise remarks.error(f"the text cannot be decoded ({error}). Check `encoding` in [files].") from error


def _sheets(file: BinaryIO, settings: FileFormat, remarks: Remarks) -> list[Grid]:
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
        return sum(_rectangle(archive, name) for name in parts) > MAX_WORKBOOK_CELLS


def _rectangle(archive: zipfile.ZipFile, name: str) -> int:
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
