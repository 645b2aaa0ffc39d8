"""What every stage knows of the file being read, and what it has to tell the user."""

import collections
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from service.config.files import FileFormat
from service.config.labels import Labels
from service.errors import UserError

FileSource = Path | tuple[str, bytes]  # a path, or the name and content of an upload
Row = tuple[int, list[str]]  # the line number, and the cells

NOTABLE = 0.05  # the share of a data file whose loss is a warning. In a lab file, any loss is.
_MAX_KINDS, _MAX_REFUSED, _MAX_LISTED = 20, 1000, 12


@dataclass(frozen=True)
class Wanted:
    """A variable to look for under each of `headers` in turn. A file must not state another `unit`."""

    name: str
    headers: tuple[str, ...]
    unit: str | None
    required: bool = True
    labels: Labels | None = None  # for a column that may hold text


@dataclass(frozen=True)
class Grid:
    """A file, or a named `part` of one. `rows` may be called again, and leaves out empty lines."""

    rows: Callable[[], Iterator[Row]]
    description: str
    separator: str | None = None  # in text
    part: str = ""


def quoted(text: str) -> str:
    """A user's text, short and safe to print."""
    shown = "".join(char if char.isprintable() else " " for char in text.strip()[:61])
    return f'"{shown}"' if len(shown) <= 60 else f'"{shown[:57]}..."'


def listed(texts: Iterable[str]) -> str:
    texts = list(texts)
    more = f" and {len(texts) - _MAX_LISTED} more" if len(texts) > _MAX_LISTED else ""
    return ", ".join(map(quoted, texts[:_MAX_LISTED])) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@dataclass
class Context:
    """One file, or one part of it, while it is read. It collects the notes and warnings for the user.

    name       what messages call it
    file       what `[files.named]` calls it
    wanted     the variables to look for; with None, every column is read
    lab        whether it is read as a lab file
    line_word  "column" in a transposed sheet
    """

    name: str
    file: str
    wanted: Sequence[Wanted] | None
    settings: FileFormat
    lab: bool
    line_word: str = "line"

    def __post_init__(self) -> None:
        self.seen: collections.Counter[str] = collections.Counter()  # rows, and each variable's values
        self.units: dict[str, str] = {}  # as the file labels its variables, if all are read
        self._lost: dict[str, list[int]] = {}
        self._counts: dict[tuple[str, str], list[int]] = {}
        self._noted: dict[str, None] = {}
        self._warned: dict[str, str] = {}
        self._refused: list[tuple[str, int]] = []

    def _with_place(self, text: str, line: int | None = None) -> str:
        # Under [files] itself, a setting would change how the run's other files are read too.
        text = text.replace("[file]", f"[files.named.{json.dumps(self.file, ensure_ascii=False)}]")
        return f"{self.name}{f', {self.line_word} {line}' if line else ''}: {text}"

    def error(self, problem: str, line: int | None = None) -> UserError:
        """In this and any other message, "[file]" becomes `[files.named."NAME"]`."""
        return UserError(self._with_place(problem, line))

    def note(self, text: str) -> None:
        """Tells how the file was understood."""
        self._noted[text] = None

    def warn(self, text: str, line: int | None = None, kind: str = "") -> None:
        """Gives a reason to doubt the reading. Of each `kind`, only the first is kept."""
        self._warned.setdefault(kind or text, self._with_place(text, line))

    def count(self, noun: str, fate: str, line: int, example: str | None = None, lost: str = "") -> None:
        """Adds one to a note such as '3 values not used: text "Bad"', which is `noun`, `fate` and `example`.

        If data is lost by it, `lost` is the key in `seen` of the total that it is a share of.
        """
        key = (noun, fate if example is None else f"{fate} {quoted(example)}")
        if example is not None and key not in self._counts and len(self._counts) >= _MAX_KINDS:
            key = (noun, f"{fate} of other kinds")
        self._counts.setdefault(key, [0, line])[0] += 1
        if lost:
            self._lost.setdefault(lost, [0, line])[0] += 1

    def refuse(self, problem: str, reason: str, line: int) -> None:
        """A row that cannot be read. The stop comes later, as the advice depends on their number."""
        self.count("row", f"dropped: {reason}", line, lost="rows")
        if not self.settings.skip_bad_rows:
            self._refused.append((problem, line))
            if len(self._refused) >= _MAX_REFUSED:
                self.raise_if_refused()

    def raise_if_refused(self) -> None:
        if self._refused:
            (problem, line), count, rows = self._refused[0], len(self._refused), self.seen["rows"]
            if self.lab or count > NOTABLE * rows or count >= _MAX_REFUSED:
                raise self.error(f"{problem}. {count:,} of {counted(rows, 'row')} cannot be read.", line)
            skip = f"set skip_bad_rows = true in [file] to go without {count:,} of {rows:,} rows"
            raise self.error(f"{problem}, or {skip}.", line)

    def notes(self) -> list[str]:
        counts = [
            f"{counted(count, noun)} {fate} ({'first on ' if count > 1 else ''}{self.line_word} {line})"
            for (noun, fate), (count, line) in self._counts.items()
        ]
        return [self._with_place(note) for note in [*self._noted, *counts]]

    def warnings(self) -> list[str]:
        return [*self._warned.values()] + [
            self._with_place(
                f"{count:,} of {self.seen[what]:,} {what} cannot be used; this is the first.", line
            )
            for what, (count, line) in self._lost.items()
            if self.lab or count > NOTABLE * self.seen[what]
        ]
