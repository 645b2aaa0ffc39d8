"""From bytes to grids of cells: unpacks a file, and tells its format by its first bytes."""

import contextlib
import dataclasses
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from service.errors import UserError
from service.sources.files.context import Context, FileSource, Grid
from service.sources.files.parquet import parquet_grid
from service.sources.files.text import SAMPLE_BYTES, Opener, text_grid
from service.sources.files.workbooks import MAX_WORKBOOK_BYTES, XLS, ZIP, sheet_grids

MAX_UNPACKED_BYTES = 1_000_000_000
MAX_PARTS = 100
# Tables seldom pack tighter than 30 to 1, so a file that was made to fill the memory is refused early.
_MAX_RATIO, _ANY_RATIO_BYTES = 200, 20_000_000
_DAMAGED = gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError
_NO_TABLE = re.compile(r"(?i)^__MACOSX|\.(pdf|png|jpe?g|json|xml|html?|docx?|ds_store)$")
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def open_grids(source: FileSource, max_bytes: int, context: Context) -> list[Grid]:
    """One for each sheet of each member. Text and Parquet are read only when their rows are asked for."""

    @contextlib.contextmanager
    def opened(unpack: Callable[[IO[bytes]], Any] = contextlib.nullcontext) -> Iterator[IO[bytes]]:
        try:
            raw = source.open("rb") if isinstance(source, Path) else io.BytesIO(source[1])
            with raw, unpack(raw) as file:
                yield file
        except UserError:
            raise
        except _DAMAGED as error:
            problem = f"this is not a workbook or archive that can be read ({error})"
            raise context.error(f"{problem}. Copy or export it again, without a password.") from error
        except OSError as error:
            reason = error.strerror or "it is not a regular file"
            raise context.error(f"the file cannot be read ({reason}). Check the path.") from error

    def member(name: str) -> Opener:
        return lambda: opened(lambda raw: zipfile.ZipFile(raw).open(name))

    with opened() as file:
        if (size := file.seek(0, io.SEEK_END)) > max_bytes:
            raise context.error(f"the file is over the limit of {max_bytes // 10**6:,} MB. Split it by time.")
        file.seek(0)
        start = file.read(4)
        infos = zipfile.ZipFile(file).infolist() if start == ZIP else []
    # Other methods unpack a block whole, however large it is.
    if any(info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for info in infos):
        raise context.error("the archive is packed in an unusual way. Unzip it.")
    room = min(max_bytes, MAX_UNPACKED_BYTES, max(_ANY_RATIO_BYTES, _MAX_RATIO * size))
    if start.startswith(b"\x1f\x8b"):
        members: dict[str, Opener] = {"": lambda: opened(lambda raw: gzip.GzipFile(fileobj=raw))}
        with members[""]() as file:
            unpacked = file.seek(room + 1)
    elif infos and _WORKBOOK_PARTS.isdisjoint(info.filename for info in infos):
        infos = [info for info in infos if info.file_size and not _NO_TABLE.search(info.filename)]
        members = {info.filename: member(info.filename) for info in infos}
        unpacked = sum(info.file_size for info in infos)  # zipfile reads no more than is declared
    else:
        return _grids(opened, room, context)
    if unpacked > room or len(members) > MAX_PARTS:
        limits = f"{room // 10**6:,} MB unpacked or {MAX_PARTS} files"
        raise context.error(f"the archive is over its limit of {limits}. Unpack it.")
    return [
        dataclasses.replace(grid, part=f"{name if len(members) > 1 else ''} {grid.part}".strip())
        for name, opener in members.items()
        for grid in _grids(opener, room, context)
    ]


def _grids(opened: Opener, room: int, context: Context) -> list[Grid]:
    with opened() as file:
        sample = file.read(SAMPLE_BYTES)
        if sample.startswith((ZIP, XLS)):
            return sheet_grids(sample + file.read(MAX_WORKBOOK_BYTES), context)
    if sample.startswith(b"PAR1\x15"):
        return [parquet_grid(opened, room, context)]
    return [text_grid(opened, sample, context)]
