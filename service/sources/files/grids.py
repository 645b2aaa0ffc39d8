"""What a text file and a workbook's sheet have in common: rows of cells."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

Source = Path | tuple[str, bytes]  # a path, or the name and content of an upload
Row = tuple[int, list[str]]  # the line number, and the cells


@dataclass(frozen=True)
class Grid:
    """A text file or one sheet. `rows` may be called again, and leaves out empty lines."""

    rows: Callable[[], Iterator[Row]]
    description: str
    separator: str | None = None  # None in a workbook
    sheet: str = ""


def padded(rows: list[Row], width: int) -> list[Row]:
    return [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
