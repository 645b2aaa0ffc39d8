"""Quality columns: words, and the numeric codes of OPC and the historians."""

import re
from collections.abc import Callable, Iterable

from service.config.files import FileFormat
from service.sources.files.names import squashed
from service.sources.files.remarks import Remarks, listed, quoted

_GOOD = re.compile(r"good.*|ok|valid|validated|true|gut|approved|final|released|authori[sz]ed|completed?")
_BAD = re.compile(r"bad.*|uncertain.*|suspect|questionable|invalid|rejected|cancell?ed")


def looks_like_quality(cells: Iterable[str]) -> bool:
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
