"""Units of measure. Numbers are converted once, at the boundary; the equations see plain floats."""

import functools
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pint

# Names that pint reads otherwise than many plants mean them, each with what to write instead.
_AMBIGUOUS = {
    r"[Tt]ons?|mt": '"t" for 1000 kg, or "short_ton" for 2000 lb',
    r"bbls?|barrels?": '"oil_bbl" for 42 US gallons',
    r"gr": '"g" for a gram, or "grain"',
    r"[Mm]lbs?": '"klb" for a thousand pounds',
    r"[Mm](Btu|BTU)": '"kBtu" for a thousand Btu, or "megaBtu" for a million',
}
# What a percentage is of, as in "wt%". pint does not know these, and one cannot be converted to another.
_BASIS = re.compile(r"\b(wt|mol|vol)\.?\s*-?%")


class UnitError(ValueError):
    """A unit is unknown, or measures something other than what is needed."""


@dataclass(frozen=True)
class Conversion:
    """An affine change of unit. Differences, such as a standard deviation, take only the factor."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, value: float) -> float:
        return value * self.factor + self.offset


@functools.cache
def _registry() -> Any:
    return pint.UnitRegistry()


def parse_unit(text: str) -> Any:
    # Engineers write m3 and "kJ/(h m2 K)"; pint wants the powers spelt out.
    spelt = re.sub(r"(?<=[A-Za-z])([2-4])\b", r"**\1", _BASIS.sub("%", text.strip()))
    try:
        return _registry().Unit("" if spelt == "-" else spelt)
    except Exception as error:  # pint's parser raises a dozen unrelated types
        raise UnitError(
            f'"{text}" is not a known unit. Write units like "K", "degC", "kg/h", "m3/h" or "%".'
        ) from error


@functools.cache
def conversion(source: str, target: str) -> Conversion:
    """How to turn a number in `source` into one in `target`."""
    if source == target:
        return Conversion()
    for unit in source, target:
        _refuse_ambiguous(unit)
    if len({*_BASIS.findall(source), *_BASIS.findall(target)}) > 1:
        raise UnitError(
            f'unit "{source}" cannot be converted to "{target}". Convert it in the model instead.'
        )
    have, want = parse_unit(source), parse_unit(target)
    quantity = _registry().Quantity
    try:
        with np.errstate(all="ignore"):
            offset, halfway, far = (quantity(x, have).to(want).magnitude for x in (0.0, 5e5, 1e6))
    except pint.PintError as error:
        examples = '"K" or "degC"' if want.dimensionality == "[temperature]" else f'"{target or "%"}"'
        raise UnitError(
            f'unit "{source}" cannot be converted to "{target or "a plain number"}". '
            f"Use a unit such as {examples}."
        ) from error
    if not (math.isfinite(offset + far) and math.isclose(halfway, (offset + far) / 2)):
        raise UnitError(
            f'unit "{source}" is not proportional to "{target}". Convert it in the model instead.'
        )
    if _has_angle(have) != _has_angle(want):
        raise UnitError(
            f'unit "{source}" would be converted to "{target or "a plain number"}" in radians, not turns. '
            'Use the same unit on both sides, such as "rpm".'
        )
    factor = (far - offset) / 1e6
    return Conversion(float(f"{factor:.15g}"), float(f"{offset:.15g}"))


def _refuse_ambiguous(unit: str) -> None:
    for pattern, instead in _AMBIGUOUS.items():
        if found := re.search(rf"\b({pattern})\b", unit):
            raise UnitError(f'"{found[0]}" in the unit "{unit}" has more than one meaning. Write {instead}.')


def _has_angle(unit: Any) -> bool:
    return "radian" in str(_registry().get_root_units(unit)[1])


def seconds(duration: str) -> float:
    """The length of a duration such as "30 s", "45 min" or "12 h"."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:[eE][-+]?\d{1,2})?|\.\d+)\s*([A-Za-z]+)\s*", duration)
    try:
        if match:
            return round(conversion(match[2], "s")(float(match[1])), 6)
    except UnitError:
        pass
    raise UnitError(f'"{duration}" is not a duration. Write a number and a unit: "30 s", "5 min", "12 h".')
