"""Numbers as people write them, and the text that stands where a number should."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from service.sources.files.remarks import Remarks, quoted

_NUMBER = re.compile(r"([-+]?)(\d[\d.,]*(?:[ ']\d{3}(?!\d)[\d.,]*)*|[.,]\d+)([eE][-+]?\d{1,4})?", re.ASCII)
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_WELL_FORMED = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}](\d*))?")
    for mark, group in (".,", ",.")
}
_SWITCHES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}


class Exact(str):
    """A workbook's number. Its point is a decimal point, whatever the typed cells beside it use."""


def plain(cell: str) -> str:
    """Without padding, no-break spaces, full-width forms or typographic signs."""
    if not cell.isascii():
        # Superscripts stay: folded, 10³ would become 103.
        cell = "".join(c if c in "⁰¹²³⁴⁵⁶⁷⁸⁹º" else unicodedata.normalize("NFKC", c) for c in cell)
        cell = unicodedata.normalize("NFC", cell).translate({0x2212: "-", 0x2019: "'", 0xFEFF: None})
    return cell.strip()


def is_number(cell: str) -> bool:
    number = _NUMBER.fullmatch(plain(cell))
    return bool(number and _readings(number[2]))


def _readings(digits: str) -> dict[str, str]:
    """The digits in Python's spelling, under each decimal mark that makes sense of them."""
    return {
        mark: f"{re.sub(r'[^0-9]', '', parts[1])}.{parts[2] or ''}"
        for mark, pattern in _WELL_FORMED.items()
        if (parts := pattern.fullmatch(digits))
    }


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove: 0,5 and 1.234,5 do, 1,234 does not."""
    marks: set[str] = set()
    for cell in cells:
        if ("," in cell or "." in cell) and not isinstance(cell, Exact):
            number = _NUMBER.fullmatch(plain(cell).lstrip("<> "))
            if number and len(readings := _readings(number[2])) == 1:
                marks.update(readings)
    return marks


class Numbers:
    """Reads one column. A number that can be read only one way is read that way; 1,234 needs the mark.

    mark          the decimal mark, if the first rows or a setting (`stated`) give it
    find_mark     searches the rest of the file for it, which is slow
    accepts_unit  whether the text after a number, on that line, is the right unit
    """

    def __init__(
        self,
        header: str,
        sample: Sequence[str],
        mark: str | None,
        find_mark: Callable[[], str | None],
        stated: bool,
        accepts_unit: Callable[[str, int], bool],
        remarks: Remarks,
    ) -> None:
        self._header, self._remarks = header, remarks
        self._mark, self._find_mark, self._stated = mark, find_mark, stated
        self._accepts_unit = accepts_unit
        self._proven = decimal_marks(sample)
        self._doubtful: tuple[str, int] | None = None
        # Among values such as 0.5 and 2.25, "1,234" is more likely a slip than a thousand.
        sure = [cell for cell in map(plain, sample) if not _EITHER_WAY.search(cell) and cell != "0"]
        sure = [cell for cell in sure if is_number(cell)]
        self._all_small = bool(sure) and all(re.fullmatch(r"-?\d\d?([.,]\d+)?", cell) for cell in sure)

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> tuple[NDArray[np.float64], list[int]]:
        """The values, with NaN for bad ones, and the positions of the blank cells."""
        blanks = [at for at, cell in enumerate(cells) if not cell] if "" in cells else []
        texts = [cell or "0" for cell in cells] if blanks else cells
        # Most columns need only float(), which would however take 1_000. The others go cell by cell.
        joined = "\0".join(texts)
        usual = "_" not in joined and (self._mark == "." or "." not in joined)
        if usual and self._mark == ",":
            texts = joined.replace(",", ".").split("\0")
        try:
            values = np.array(list(map(float, texts))) if usual and len(texts) == len(cells) else None
        except ValueError:
            values = np.array(list(map(_float_or_nan, texts)))
        if values is None:
            values = np.full(len(cells), math.nan)
        for at in np.flatnonzero(~np.isfinite(values)).tolist():
            if cells[at].strip():
                values[at] = self._unusual(cells[at], lines[at])
            else:
                blanks.append(at)
        return values, blanks

    def limit(self, cell: str, line: int) -> float | None:
        """The limit in a cell such as "< 0.05"."""
        below = re.match(r"(?:<=?|≤)\s*", text := plain(cell))
        value = self.number(text[below.end() :], line) if below else math.nan
        return value if math.isfinite(value) else None

    def number(self, cell: str, line: int) -> float:
        if isinstance(cell, Exact):
            return float(cell)
        text = plain(cell)
        if text.startswith("(") and text.endswith(")") and is_number(text[1:-1]):
            raise self._remarks.error(
                f"{quoted(text)} in column {quoted(self._header)} may be negative, or doubtful. "
                "Write it with a minus sign, or without brackets.",
                line,
            )
        number = _NUMBER.match(text)
        if not number or not (readings := _readings(number[2])):
            return _SWITCHES.get(text.casefold(), math.nan)
        sign, rest = number[1], text[number.end() :].strip()
        if rest == "-" and not sign:
            sign = "-"
        elif rest and not self._accepts_unit(rest, line):
            return math.nan
        return float(sign + self._choose(readings, text, line) + (number[3] or ""))

    def _unusual(self, cell: str, line: int) -> float:
        value = self.number(cell, line)
        if math.isfinite(value):
            return value
        if self.limit(cell, line) is None:
            self._remarks.count("value", "not used: text", line, cell)
        else:
            self._remarks.count("value", "below a limit", line)
        return math.nan

    def _choose(self, readings: dict[str, str], text: str, line: int) -> str:
        if len(set(readings.values())) == 1:
            if len(readings) == 1:
                self._proven.update(readings)
                if self._stated and self._mark not in readings:
                    raise self._remarks.error(
                        f'{quoted(text)} does not fit decimal = "{self._mark}" in [files]. Correct either.',
                        line,
                    )
                self._check_not_mixed()
            return next(iter(readings.values()))
        self._mark = self._mark or self._find_mark()
        if self._mark is None:
            raise self._ambiguous(text, line)
        if self._mark not in text and not self._stated:
            if self._all_small:
                raise self._ambiguous(text, line)
            self._doubtful = self._doubtful or (text, line)
            self._check_not_mixed()
            self._remarks.say(
                f"column {quoted(self._header)} groups thousands, as in {quoted(self._doubtful[0])}"
            )
        return readings[self._mark]

    def _check_not_mixed(self) -> None:
        if self._doubtful and self._proven - {self._mark}:
            raise self._ambiguous(*self._doubtful)

    def _ambiguous(self, text: str, line: int) -> ValueError:
        return self._remarks.error(
            f"{quoted(text)} in column {quoted(self._header)} may have a decimal mark or a thousands "
            'separator. Set decimal = "." or decimal = "," in [files].',
            line,
        )


def _float_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
