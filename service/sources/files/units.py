"""Units as exports spell them, held against the configured ones."""

import functools
import math
import re

from plant_models.units import UnitError, conversion, parse_unit
from service.sources.files.numbers import plain
from service.sources.files.remarks import Remarks, quoted

# Spellings that pint does not know, or takes for something else (C is its coulomb).
_SPELLINGS = {
    r"(deg(rees?)?\.? ?|[°ºo\ufffd] ?)?c": "degC",
    r"(deg(rees?)?\.? ?|[°ºo\ufffd] ?)?f": "degF",
    r"(°|deg ?)?k": "K",
    r"(vol|wt|mol|mass)[-. ]*%|% ?(sat|vol|wt|v/v|w/w)|pct": "%",
    r"lpm": "L/min",
    r"lph": "L/h",
    r"gpm": "gal/min",
    r"da": "g/mol",
    r"kda": "kg/mol",
    r"msecs?": "ms",
    r"secs?|seconds": "s",
    r"h|hrs?|hours": "h",
    r"mins?|minutes": "min",
}
_SUFFIX = re.compile(r"(.*\S)\s*(?:\[([^\[\]]+)\]|\(((?:[^()]|\([^()]*\))+)\))")


def split_suffix(header: str) -> tuple[str, str]:
    """The name and the unit in a header such as `Flow [kg/h]`."""
    parts = _SUFFIX.fullmatch(header)
    return (parts[1], parts[2] or parts[3]) if parts else (header, "")


@functools.lru_cache(maxsize=1024)
def known_unit(text: str) -> str | None:
    """The unit in pint's spelling, or None if this is no unit that we know."""
    text = plain(text).replace("²", "2").replace("³", "3")
    if text[:1] + text[-1:] in ("()", "[]"):
        text = text[1:-1].strip()
    for pattern, unit in _SPELLINGS.items():
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return unit
    # pint evaluates arithmetic, so it gets short names with small powers only.
    name = r"[(]?(?:[^\W\d]|[%°])+(?:(?:\^|\*\*)?-?[1-4])?[)]?"
    if len(text) > 24 or not re.fullmatch(rf"(1 ?/ ?)?{name}((?: ?[/*·] ?| ){name})*", text):
        return None
    for spelling in (text, text.lower()):
        try:
            parse_unit(spelling)
        except UnitError:
            continue
        return spelling
    return None


def same_quantity(found: str, configured: str) -> bool:
    """Whether a file's label is a unit of what `configured` measures."""
    return factor_to(configured, found) is not None


def factor_to(unit: str, found: str) -> float | None:
    """How many of `unit` one `found` is. None if that is no unit, or one of something else."""
    try:
        return conversion(known, unit).factor if (known := known_unit(found)) else None
    except UnitError:
        return None


def check_unit(found: str, configured: str, header: str, line: int, remarks: Remarks) -> bool:
    """Whether `found` is the configured unit. False if it is unknown; an error if it is another."""
    if plain(found).strip("()[] ").casefold() == configured.casefold() and found.isupper():
        return True
    unit = known_unit(found)
    if unit is None:
        return False
    try:
        change = conversion(unit, configured)
        if math.isclose(change.factor, 1, rel_tol=1e-6) and abs(change.offset) < 1e-9:
            return True
        fix = f'Set unit = "{unit}" for this variable'
    except UnitError:
        fix = "Check that it is the right column"
    raise remarks.error(
        f"the file gives {quoted(header)} in {quoted(found)}, but its configured unit is "
        f"{quoted(configured) if configured else 'a plain number'}. "
        f"{fix}, or set check_units = false in [files] if the file's label is wrong.",
        line,
    )
