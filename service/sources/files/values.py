"""A column's cells as numbers: NaN where they are text, listed as bad, or of bad quality."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plant_models.units import UnitError, label_agrees
from service.sources.files.context import Row, quoted
from service.sources.files.layout import Column, Layout
from service.sources.files.quality import BAD, quality_test
from service.sources.files.spellings import NUMBER, StoredNumber, decimal_marks, is_number, plain, readings_of
from service.sources.files.tables import Table
from service.sources.files.units import KINDS, factor_to, known_unit, split_suffix

_PLAIN = re.compile(r" *-?\d+(\.\d*)?", re.ASCII)
_EITHER_WAY = re.compile(r"\s*-?([1-9]\d{0,2})([.,])(\d{3})(?![\d.,eE])")
_NOTE = re.compile(r"[*†]+|[(\[](?=.*[^\W\d]).{1,60}[)\]]|[-,; ]*[^\W\d]{2}\D+")
_SCALE = re.compile(r"^\W*[kKM]\W*$|10 ?[\^²³⁶⁻]|[x\xd7*/'] ?1?000|^\W*1000|\b1?[eE][-+]?\d")
_SWITCHES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_COMPARISONS = {"<", "<=", "≤", ">", ">=", "≥"}
_NO_LABEL = re.compile(r"(?i)bad.*|nan|#?n/?a|null|.*timeout|no data|comm fail|\W+")


class NumberReader:
    """Reads one column. A number that can be read only one way is read that way.

    For 1,234 the decimal mark must be stated in the settings, or proven by other cells.
    """

    def __init__(self, table: Table, at: int, name: str, accepts: Callable[[str, int], bool]) -> None:
        """`accepts(text, line)` tells whether a number is still usable with that text after it."""
        self._table, self._at, self._name, self._accepts, context = table, at, name, accepts, table.context
        self._stated_mark, self._proven_marks = context.settings.decimal, decimal_marks(table.filled[at])
        self._mark: str | None = self._stated_mark or (
            min(self._proven_marks) if len(self._proven_marks) == 1 else None
        )
        if not self._mark and table.grid.separator == "," and "," not in "".join(table.filled[at]):
            self._mark = "."
        if self._mark == ",":
            context.note("decimal comma")
        self._grouped: tuple[str, int] | None = None

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> tuple[NDArray[np.float64], list[int]]:
        """The values, with NaN for bad ones, and the positions of the blank cells."""
        blanks = [at for at, cell in enumerate(cells) if not cell] if "" in cells else []
        texts = [cell or "0" for cell in cells] if blanks else cells
        # Most columns need only float(), which would however take 1_000. The others go cell by cell.
        joined = "\0".join(texts)
        usual = "_" not in joined and (self._mark == "." or "." not in joined)
        if usual and self._mark == ",":
            texts = joined.replace(",", ".").split("\0")
        values = np.full(len(cells), math.nan)
        with contextlib.suppress(ValueError):
            values[:] = list(map(float, texts)) if usual else math.nan
        for at in np.flatnonzero(~np.isfinite(values)).tolist():
            if cells[at].strip():
                values[at] = self.number(cells[at], lines[at])
            else:
                blanks.append(at)
        values[np.isinf(values)] = values[blanks] = math.nan
        self._check_sizes(cells, np.abs(values), lines)
        return values, blanks

    def limit(self, cell: str, line: int) -> float | None:
        """The limit in a cell such as "< 0.05"."""
        below = re.match(r"(?:<=?|≤)\s*", text := plain(cell))
        value = self.number(text[below.end() :], line) if below else math.nan
        return value if math.isfinite(value) else None

    def number(self, cell: str, line: int) -> float:
        if isinstance(cell, StoredNumber) or (self._mark == "." and _PLAIN.fullmatch(cell)):
            return float(cell)
        if self._mark == "," and _PLAIN.fullmatch(swapped := cell.replace(".", "?").replace(",", ".")):
            return float(swapped)
        text = plain(cell)
        if text.startswith("(") and text.endswith(")") and is_number(text[1:-1]):
            raise self._error(text, "may be negative, or doubtful. Write it with a minus sign, or bare", line)
        number = NUMBER.match(text)
        if not number or not (readings := readings_of(number[2])):
            return _SWITCHES.get(text.casefold(), math.nan)
        sign, rest = number[1], text[number.end() :].strip()
        if rest == "-" and not sign:
            sign = "-"
        elif (rest and not self._accepts(rest, line)) or (self._mark and number[2].count(self._mark) > 1):
            return math.nan
        return float(sign + self._choose(readings, text, line) + (number[3] or ""))

    def _choose(self, readings: dict[str, str], text: str, line: int) -> str:
        """The one of `readings`, which are by decimal mark, that this column means."""
        if len(readings) == 1:
            self._proven_marks.update(readings)
            if self._stated_mark and self._stated_mark not in readings:
                raise self._error(text, f'does not fit decimal = "{self._stated_mark}". Correct either', line)
        elif len(set(readings.values())) > 1:
            if not self._mark:  # the column may prove it further down, or else the other columns do
                later = (decimal_marks([cell]) for cell in self._table.column(self._at))
                marks = (
                    self._proven_marks or next((each for each in later if each), set()) or self._table.marks
                )
                if len(marks) != 1:
                    raise self._ambiguous(text, line)
                self._mark = min(marks)
            if self._mark not in text and not self._stated_mark and not self._grouped:
                self._grouped = text, line
                self._table.context.note(f"column {self._name} groups thousands, as in {quoted(text)}")
        if self._grouped and self._proven_marks - {self._mark}:
            raise self._ambiguous(*self._grouped)
        return readings.get(self._mark or "") or next(iter(readings.values()))

    def _check_sizes(self, cells: Sequence[str], sizes: NDArray[np.float64], lines: Sequence[int]) -> None:
        """Stops at a rare 24.760 or 1,234 that fits its neighbours only if it is read the other way."""
        others = sizes > 0
        if self._stated_mark or not others.any() or sizes[others].max() < 100 * sizes[others].min():
            return
        short = np.flatnonzero((sizes >= 1) & (sizes.clip(max=1e6).round(3) == sizes)).tolist()
        doubtful = [
            at for at in short if _EITHER_WAY.match(cells[at]) and not isinstance(cells[at], StoredNumber)
        ]
        others[doubtful] = False
        if 0 < len(doubtful) <= others.sum():
            # A small one is in the column's own notation if others have decimals too.
            low = 0 if self._proven_marks else min(1000, sizes[others].min() / 100)
            high = max(999.999, 100 * sizes[others].max())
            for at in doubtful:
                if not low <= sizes[at] <= high:
                    raise self._ambiguous(cells[at], lines[at])

    def _ambiguous(self, text: str, line: int) -> ValueError:
        whole, mark, rest = re.findall(r"(\d+)([.,])(\d+)", plain(text))[0]
        either = f"may be {float(f'{whole}.{rest}'):g} or {whole}{rest}. Write it like its neighbours, or set"
        marks = f'"{mark}" in [file] for the first or "{".,".replace(mark, "")}" for the second'
        return self._error(text, f"{either} decimal = {marks}", line)

    def _error(self, text: str, problem: str, line: int) -> ValueError:
        return self._table.context.error(f"{quoted(text)} in column {self._name} {problem}.", line)


class Cells(NamedTuple):
    """One variable in a batch of rows."""

    values: NDArray[np.float64]  # NaN where bad
    filled: NDArray[np.bool_]
    below: dict[int, float]  # by row, the limit of a lab result such as "< 0.05"


class VariableReader:
    """Reads a variable's cells, and checks the units that the file states against the configured one."""

    def __init__(self, layout: Layout, column: Column) -> None:
        table, self._context = layout.table, layout.table.context
        self._column, self._unit_at, self._name = column, layout.unit, quoted(column.header)
        wanted = {each.name: each for each in self._context.wanted or ()}.get(column.name)
        self._unit = wanted.unit if wanted else None
        self._labels = wanted.labels if wanted else None
        self._numbers = NumberReader(table, column.at, self._name, self._accepts)
        self._quality_tests = {
            at: functools.lru_cache(256)(quality_test(table, at)) for at in column.qualities
        }
        self._texts: list[str] = []
        self._accepted_units: set[str] = set()  # those seen after a number
        for line, cells in table.labels:
            if not KINDS.fullmatch(label := cells[column.at].strip(" ()[]")) or label == "min":
                self._check_label(cells[column.at], line)
        # "(B)" and "(2)" number a train or an instrument, but "(L)" after a volume is its unit.
        suffix = split_suffix(column.header)[1]
        numbering = re.fullmatch(r"(?![CFK])[A-Z]|\d+", suffix) and not factor_to(self._unit or "", suffix)
        if not KINDS.fullmatch(suffix) and not numbering:
            self._check_label(suffix, table.line if layout.tag is None else 0)
        for row in [*table.titles, *table.sample[:1]] if layout.tag is None else ():
            self.check_stray_label(row)

    def check_stray_label(self, row: Row) -> None:
        """In a row that is neither data nor labels, only a unit of the right quantity counts."""
        text = row[1][self._column.at].strip()
        if factor_to(self._unit or "?", text) and text != "F" and not KINDS.fullmatch(text):
            self._check_label(text, row[0])

    def read(self, rows: Sequence[Row], lines: Sequence[int]) -> Cells:
        column, numbers, context = self._column, self._numbers, self._context
        self._texts = texts = [cells[column.at] for _, cells in rows]
        for i, (_, cells) in enumerate(rows if column.qualifier is not None else ()):
            sign, text = cells[column.qualifier or 0].strip(), texts[i].strip()
            if sign in _COMPARISONS and text and text[0] not in _COMPARISONS:
                texts[i] = f"{sign} {text}"
        if self._unit_at is not None:
            for unit, line in {cells[self._unit_at]: line for line, cells in reversed(rows)}.items():
                self._check_label(unit, line)
        values, blanks = self._coded(texts, lines) if self._labels else numbers.read(texts, lines)
        filled = np.ones(len(rows), dtype=bool)
        filled[blanks] = False
        key, below = f"values of {self._name}", {}
        context.seen[key] += len(rows) - len(blanks)
        lost = "" if context.lab else key  # a lab withholds results on purpose, unless the cell has a digit
        for i in np.flatnonzero(np.isnan(values) & filled).tolist():
            if (limit := numbers.limit(texts[i], lines[i])) is None:
                typo = key if re.search(r"\d", texts[i]) else ""
                context.count("value", "not used: text", lines[i], texts[i], lost or typo)
            else:
                context.count("value", "below a limit", lines[i], lost=lost)
                below[i] = limit
        for i in np.flatnonzero(np.isin(values, context.settings.bad_values)).tolist():
            values[i] = math.nan
            context.count("value", "not used: listed in `bad_values`", lines[i], lost=lost)
        for i, (line, cells) in enumerate(rows if self._quality_tests else ()):
            # In a data file, a blank of bad quality still ends the good value before it.
            bad = (cells[at] for at, is_good in self._quality_tests.items() if not is_good(cells[at]))
            if (filled[i] or not context.lab) and (word := next(bad, None)) is not None:
                context.count("value", "not used: quality", line, word, "" if np.isnan(values[i]) else lost)
                values[i], filled[i] = math.nan, True
                below.pop(i, None)
        return Cells(values, filled, below)

    def _coded(self, texts: Sequence[str], lines: Sequence[int]) -> tuple[NDArray[np.float64], list[int]]:
        """As `NumberReader.read`, for a column whose texts, such as batch phases, stand for numbers."""
        assert self._labels
        values, blanks = self._numbers.read(
            [x if is_number(x) or not x.strip() else "?" for x in texts], lines
        )
        for i, text in enumerate(map(str.strip, texts)):
            if text and (text.casefold() in self._labels.names or not _NO_LABEL.fullmatch(text)):
                values[i] = self._labels.code(values[i], text)
        return values, blanks

    def _agrees(self, found: str) -> bool | None:
        """Whether `found` is the configured unit. None if it is no known unit."""
        if self._unit and plain(found).strip("()[] ") in (self._unit, self._unit.upper()):
            return True
        if not (unit := known_unit(found)):
            return None
        if self._unit is None:
            self._context.units.setdefault(self._column.name, unit)
        with contextlib.suppress(UnitError):
            return not _SCALE.search(found) if self._unit is None else label_agrees(unit, self._unit)
        return False

    def _check_label(self, found: str, line: int) -> None:
        if not found.strip(" -") or (agrees := self._agrees(found)) or self._unit is None:
            return
        if not self._context.settings.check_units or (agrees is None and not _SCALE.search(found)):
            self._context.note(f"{self._name} is labelled {quoted(found)}, which was not checked as a unit")
            return
        fix = "Check that it is the right column. If the label is no unit, set check_units = false in [file]"
        if factor_to(self._unit, found):
            fix = f'Set unit = "{known_unit(found)}" in its entry, and give the numbers there in that unit'
        elif _SCALE.search(found):
            fix = "Write the numbers out in full, and correct the label"
        unit = quoted(self._unit) if self._unit else "a plain number"
        problem = f"the file gives {self._name} in {quoted(found)}, but its configured unit is {unit}"
        raise self._context.error(f"{problem}. {fix}.", line)

    def _accepts(self, rest: str, line: int) -> bool:
        """Whether a number that is followed by `rest` is used: it is if that is its unit or a lab's note.

        Another unit or a multiplier is an error.
        """
        if rest in self._accepted_units or (agrees := self._agrees(rest)):
            self._accepted_units.add(rest)
            return True
        context, problem = self._context, f"a number under {self._name} is followed by {quoted(rest)}"
        if agrees is None and not _SCALE.match(rest):
            void = BAD.fullmatch(rest.strip("()[]-,; "))
            if noted := bool(context.lab and _NOTE.fullmatch(rest) and not void):
                context.count("value", "used, with the note", line, rest)
                context.warn(f"{problem}, and is used. Remove any such that is not valid.", line, self._name)
            return noted
        # A whole column can be labelled wrongly, but a single cell means what it says.
        usual = 2 * sum(text.rstrip().endswith(rest) for text in self._texts) > sum(map(bool, self._texts))
        if not usual or (_SCALE.match(rest) and not factor_to(self._unit or "?", rest)):
            raise context.error(f"{problem}. Write it out in full, in the configured unit.", line)
        self._check_label(rest, line)
        self._accepted_units.add(rest)
        return True
