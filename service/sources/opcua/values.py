"""Turns an OPC UA DataValue into a sample: is the number usable, and which time does it belong to?"""

import dataclasses
import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from asyncua import ua

from service.config.plants import PlantSettings, split_element
from service.sources.source import Sample

# Devices whose clock was never set count from 1601 or 1970.
_EARLIEST = 365 * 86400.0
LATEST = 1e11  # the year 5138: a larger number is not a time in seconds
_GOOD, _UNCERTAIN = 0, 1
_OVERFLOW = 0x480  # info type "data value", and its overflow bit
# No comma: "1,234" is two different numbers in two countries.
_DECIMAL = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


def status_name(status: ua.StatusCode) -> str:
    return str(ua.StatusCode(ua.UInt32(status.value & 0xFFFF0000)).name)


def is_bad(status: ua.StatusCode | None) -> bool:
    return status is not None and bool(status.value >> 31)


def overflowed(data: ua.DataValue) -> bool:
    return data.StatusCode is not None and data.StatusCode.value & _OVERFLOW == _OVERFLOW


def content(data: ua.DataValue) -> object:
    return None if data.Value is None else data.Value.Value


def text_of(value: object) -> str | None:
    """Controllers pad their strings with blanks or zeros."""
    if isinstance(value, ua.LocalizedText):
        value = value.Text or ""
    return value.strip("\0 \t\r\n") if isinstance(value, str) else None


def _is_usable_status(status: ua.StatusCode | None, use_uncertain: bool) -> bool:
    # Only the two severity bits count, since Good has many variants.
    return status is None or bool(status.value >> 30 <= (_UNCERTAIN if use_uncertain else _GOOD))


def number(data: ua.DataValue, use_uncertain: bool) -> tuple[float, str]:
    """The value and no fault, or NaN and the fault."""
    status, value = data.StatusCode, content(data)
    if not _is_usable_status(status, use_uncertain):
        return math.nan, f"its status is {status_name(status)}"
    if value is None:
        return math.nan, "it has no value"
    if isinstance(text := text_of(value), str):
        if not _DECIMAL.fullmatch(text):
            shown = "".join(letter for letter in text[:40] if letter.isprintable())
            return math.nan, f'it holds the text "{shown}", which is not a number'
        value = float(text)
    if not isinstance(value, int | float):
        kind = (
            "an array, and no `index` is set" if isinstance(value, list) else "something other than a number"
        )
        return math.nan, f"it holds {kind}"
    if not math.isfinite(value):
        return math.nan, f"its value is {value}"
    return float(value), ""


def epoch(stamp: datetime | None) -> float | None:
    """Seconds since 1970, or None for a timestamp that was never set."""
    seconds = stamp.timestamp() if stamp else 0.0
    return seconds if seconds > _EARLIEST else None


def from_local(stamp: datetime | None, zone: str | None, latest: float) -> float | None:
    """Epoch seconds, from a clock that shows the time of `zone` and calls it UTC.

    An hour that comes twice is the later one, unless that is after `latest`.
    """
    if not (stamp and zone and (seconds := epoch(stamp)) and seconds < LATEST):
        return epoch(stamp)
    first, second = (stamp.replace(tzinfo=ZoneInfo(zone), fold=fold).timestamp() for fold in (0, 1))
    return second if second <= latest else first


def element_of(tag: str, data: ua.DataValue) -> tuple[ua.DataValue, str]:
    """The array element that the tag names, or the whole value if it names none; and the fault, or "".

    The element is picked here, since not every server applies an index range.
    """
    index, held = split_element(tag)[1], content(data)
    if index is None or held is None or is_bad(data.StatusCode):
        return data, ""
    if isinstance(held, list | bytes) and index < len(held):
        kind = data.Value.VariantType if isinstance(held, list) else None
        return dataclasses.replace(data, Value=ua.Variant(held[index], kind)), ""
    size = f"has {len(held)} elements" if isinstance(held, list | bytes) else "is not an array"
    return dataclasses.replace(data, Value=ua.Variant()), f"it {size}, so there is none with index {index}"


def _moment(held: object, value: float, zone: str | None, latest: float) -> float | None:
    """The value as a date and time, if it can be one. Text needs an offset or a `zone` for that."""
    if _EARLIEST < value < LATEST:
        return value
    if (text := text_of(held)) and ":" in text:
        try:
            written = datetime.fromisoformat(text)
            if written.tzinfo:
                return epoch(written)
        except (ValueError, OverflowError):
            return None
        held = written.replace(tzinfo=UTC) if zone else None
    return from_local(held, zone, latest) if isinstance(held, datetime) else None


def to_sample(
    tag: str,
    data: ua.DataValue,
    settings: PlantSettings,
    now: float,
    shift: float = 0.0,
    slack: float = 0.0,
    names: Mapping[float, str] | None = None,
) -> Sample:
    """`shift` is how far the server's clock is ahead; a time more than `slack` after `now` is implausible.

    `names` are those of the tag's states, if it is an enumeration.
    """

    def plausible(stamp: float | None) -> float | None:
        return None if stamp is None or stamp - shift > now + slack else min(stamp - shift, now)

    trusted = settings.timestamps == "source"
    stamp = from_local(data.SourceTimestamp, settings.timezone, now + shift + slack) if trusted else None
    source = plausible(stamp)
    server = plausible(epoch(data.ServerTimestamp)) if settings.timestamps != "arrival" else None
    time = source or server or now
    reported = server if server and server >= time - slack else now
    data, absence = element_of(tag, data)
    value, fault = number(data, settings.uncertain == "use")
    held, fault = content(data), absence or fault
    status_ok = _is_usable_status(data.StatusCode, settings.uncertain == "use")
    text = (names or {}).get(value, text_of(held)) if status_ok else None
    empty = held is None or text_of(held) == "" or (isinstance(held, float) and math.isnan(held))
    return Sample(
        tag,
        time,
        value,
        max(time, reported),
        fault,
        epoch(data.SourceTimestamp),
        dated=source is not None,
        ahead=stamp - shift - now if stamp and source is None else 0.0,
        received=now,
        text=text,
        moment=_moment(held, value, settings.timezone, now + slack) if status_ok else None,
        withheld=bool(fault) and not (empty or is_bad(data.StatusCode)),
    )
