"""Quality columns: whom they speak for, their words, and the numeric codes of OPC and the historians."""

import re
from collections.abc import Callable, Iterable, Sequence

from service.config.files import FileFormat
from service.sources.files import names
from service.sources.files.header import Table
from service.sources.files.names import squashed
from service.sources.files.remarks import Remarks, listed, quoted
from service.sources.files.time_columns import TimeColumns

_GOOD = re.compile(r"good.*|ok|valid|validated|true|gut|approved|final|released|authori[sz]ed|completed?")
_BAD = re.compile(r"bad.*|uncertain.*|suspect|questionable|invalid|rejected|cancell?ed")


class QualityColumns:
    """Finds them by their headers. `asked` are the columns that have a variable's name."""

    def __init__(
        self, table: Table, asked: set[int], long: bool, settings: FileFormat, remarks: Remarks
    ) -> None:
        self._headers = table.headers
        self._owners: dict[int, str | None] = {}  # the squashed "TI204" of a header "TI204 Quality"
        if settings.quality_column:
            self._owners[table.named(settings.quality_column, "quality_column", remarks)] = None
        elif settings.quality_column is None:
            self._detect(table, asked, long, remarks)
        self.all = list(self._owners)

    def _detect(self, table: Table, asked: set[int], long: bool, remarks: Remarks) -> None:
        spellings = {spelling for header in table.headers for spelling in names.loose_spellings(header)}
        found: dict[int, str | None] = {}
        for at, header in enumerate(table.headers):
            owner = squashed(names.owner_of_quality(header) or "")
            owned = bool(owner) and owner in spellings
            if at not in asked and (owned or names.is_quality(header)):
                found[at] = owner if owned else None
        for at, of in found.items():
            vague = re.search(r"(?i)(\bq|_q|status)$", table.headers[at]) and not (long and len(found) == 1)
            if not vague or _looks_like_quality(table.sampled(at)):
                self._owners[at] = of
            else:
                remarks.say(f"column {quoted(table.headers[at])} is not taken for a quality")

    def of(self, at: int, times: Sequence[TimeColumns]) -> list[int]:
        """Those that speak for one column of a wide file."""
        spellings = names.loose_spellings(self._headers[at])
        if own := [quality for quality, owner in self._owners.items() if owner in spellings]:
            return own
        plain = [quality for quality, owner in self._owners.items() if owner is None]
        if not plain or (len(times) == 1 and plain[-1] - plain[0] == len(plain) - 1):
            return plain  # one column, or several side by side, for the whole row
        # Each value has its own. They stand before the values if the first follows the time.
        step = -1 if plain[0] - 1 in times[0] and plain[0] + 1 < len(self._headers) else 1
        beside = []
        while (at := at + step) in plain:
            beside.append(at)
        return beside


def _looks_like_quality(cells: Iterable[str]) -> bool:
    """A column named "status" may as well hold a batch phase."""
    return any(
        word == "192" or _GOOD.fullmatch(word) or _BAD.fullmatch(word) for word in map(squashed, cells)
    )


def _code(cell: str) -> int | None:
    number = re.fullmatch(r"(0x[0-9a-f]{1,8})|(-?\d{1,10})(?:[.,]0+)?", cell.strip().casefold())
    return None if not number else int(number[1], 16) if number[1] else int(number[2])


def quality_judge(
    header: str, cells: Callable[[], Iterable[str]], settings: FileFormat, remarks: Remarks
) -> Callable[[str], bool]:
    """Tells whether a cell means good. `cells` gives the whole column, in case it holds codes."""
    if settings.good_quality is not None:
        good = {str(each).strip().casefold() for each in settings.good_quality}
        return lambda cell: cell.strip().casefold() in good or str(_code(cell)) in good
    good_codes: list[range] = []

    def judge(cell: str) -> bool:
        code = _code(cell)
        if code is None:
            return not cell.strip() or _GOOD.fullmatch(squashed(cell)) is not None
        if not good_codes:
            good_codes.append(_good_codes(header, cells(), remarks))
        return code in good_codes[0]

    return judge


def _good_codes(header: str, cells: Iterable[str], remarks: Remarks) -> range:
    name = squashed(header)
    if name.endswith(("validity", "valid", "good")):  # WinCC and plain flags
        return range(1, 2)
    if name.endswith("qstatus"):  # IP.21 adds 4 to an edited value
        return range(0, 5, 4)
    seen = set()
    for code in map(_code, cells):
        if code is not None:
            if 192 <= code < 220:  # OPC DA
                return range(192, 220)
            if code >= 1 << 30:  # OPC UA
                return range(1 << 30)
            seen.add(code)
    raise remarks.error(
        f"the quality column {quoted(header)} holds {listed(sorted(map(str, seen)))}, and systems differ on "
        'which code is good. Set good_quality = [...] in [files], or quality_column = "" to ignore it.'
    )
