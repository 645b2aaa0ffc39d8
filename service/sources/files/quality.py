"""Quality columns: which values they apply to, their words, and the codes of OPC and the historians."""

import functools
import itertools
import re
from collections.abc import Callable

from service.sources.files import names
from service.sources.files.context import listed, quoted
from service.sources.files.names import squashed
from service.sources.files.tables import Table

_GOOD = re.compile(r"good.*|ok|valid|validated|true|gut|approved|final|released|authori[sz]ed|completed?")
# FactoryTalk View writes D, E, S or U.
BAD = re.compile(r"(?i)(bad|uncertain|cancel).*|suspect|questionable|invalid|rejected|void|pending|[desu]")
# These judge the product, and say nothing against the measurement.
_VERDICT = re.compile(r".*spec.*|oo[st]|pass(ed)?|fail(ed)?|high|low|nok|notok|n?\.?i\.?o\.?")


def find_qualities(table: Table, asked: set[int], long: bool) -> dict[int, str]:
    """The quality columns, each with the squashed tag in its header ("TI204 Quality"), or "" if it has none.

    `asked` are the columns that have a variable's name.
    """
    if (stated := table.context.settings.quality_column) is not None:
        return {table.named(stated, "quality_column"): ""} if stated else {}
    spellings = {spelling for header in table.headers for spelling in names.loose_spellings(header)}
    owners = {}
    for at, header in enumerate(table.headers):
        owner = names.owner(header, f"{names.QUALITY}|q|qual")
        if at not in asked and ((owner and owner in spellings) or names.is_quality(header)):
            owners[at] = owner if owner in spellings else ""
    # A column named "status" may as well hold a batch phase.
    for at in [] if long and len(owners) == 1 else list(owners):
        words = map(squashed, table.filled[at])
        known = (word == "192" or _GOOD.fullmatch(word) or BAD.fullmatch(word) for word in words)
        if re.search(r"(?i)(\bq|_q|status)$", table.headers[at]) and not any(known):
            table.context.note(f"column {quoted(table.headers[at])} is not taken for a quality")
            del owners[at]
    return owners


def qualities_of(at: int, table: Table, owners: dict[int, str], times: list[tuple[int, ...]]) -> list[int]:
    """The quality columns that apply to the column `at` of a wide file."""
    if own := [each for each, owner in owners.items() if owner in names.loose_spellings(table.headers[at])]:
        return own
    plain = [each for each, owner in owners.items() if not owner]
    if not plain or (len(times) == 1 and plain[-1] - plain[0] == len(plain) - 1):
        return plain  # one column, or several side by side, for the whole row
    # Each value has its own. They stand before the values if the first follows the time.
    step = -1 if plain[0] - 1 in times[0] and plain[0] + 1 < len(table.headers) else 1
    return list(itertools.takewhile(plain.__contains__, itertools.count(at + step, step)))


def _code(cell: str) -> int | None:
    number = re.fullmatch(r"(0x[0-9a-f]{1,8})|(-?\d{1,10})(?:[.,]0+)?", cell.strip().casefold())
    return None if not number else int(number[1], 16) if number[1] else int(number[2])


def quality_test(table: Table, at: int) -> Callable[[str], bool]:
    """A function that tells whether a cell of the quality column `at` means good."""
    context, header = table.context, quoted(table.headers[at])
    context.note(f"quality from {header}")
    if context.settings.good_quality is not None:
        good = {str(each).strip().casefold() for each in context.settings.good_quality}
        return lambda cell: cell.strip().casefold() in good or str(_code(cell)) in good
    good_codes = functools.cache(lambda: _good_codes(table, at))

    def is_good(cell: str) -> bool:
        if (code := _code(cell)) is not None:
            return code in good_codes()
        if not (word := squashed(cell)) or _GOOD.fullmatch(word):
            return True
        if not context.lab or word == "false" or BAD.fullmatch(word):
            return False
        if not _VERDICT.fullmatch(word):
            fix = "If they are not valid, list the words that are with `good_quality` in [file]."
            context.warn(f"results with {quoted(cell)} under {header} are used. {fix}", kind=header)
        return True

    return is_good


def _good_codes(table: Table, at: int) -> range:
    name = squashed(header := table.headers[at])
    if name.endswith(("validity", "valid", "good")):  # WinCC and plain flags
        return range(1, 2)
    if name.endswith("qstatus"):  # IP.21 adds 4 to an edited value
        return range(0, 5, 4)
    seen = set()
    for code in map(_code, table.column(at)):
        if code is not None:
            if 192 <= code < 220:  # OPC DA
                return range(192, 220)
            if code >= 1 << 30:  # OPC UA
                return range(1 << 30)
            seen.add(code)
    raise table.context.error(
        f"the quality column {quoted(header)} holds {listed(sorted(map(str, seen)))}, and systems differ on "
        'which code is good. Set good_quality = [...] in [file], or quality_column = "" to ignore it.'
    )
