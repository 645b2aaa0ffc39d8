"""Turns an OPC UA DataValue into a sample: is the number usable, and which time does it belong to?"""

import math
from datetime import datetime

from asyncua import ua

from service.config.plants import PlantSettings
from service.sources.opcua.samples import Sample

# Devices whose clock was never set count from 1601 or 1970.
_EARLIEST = 365 * 86400.0
_GOOD, _UNCERTAIN = 0, 1
_OVERFLOW = 0x480  # info type "data value", and its overflow bit


def status_name(status: ua.StatusCode) -> str:
    return str(ua.StatusCode(ua.UInt32(status.value & 0xFFFF0000)).name)


def is_bad(status: ua.StatusCode | None) -> bool:
    return status is not None and bool(status.value >> 31)


def overflowed(data: ua.DataValue) -> bool:
    return data.StatusCode is not None and data.StatusCode.value & _OVERFLOW == _OVERFLOW


def content(data: ua.DataValue) -> object:
    return None if data.Value is None else data.Value.Value


def number(data: ua.DataValue, use_uncertain: bool) -> tuple[float, str]:
    """The value and no fault, or NaN and the fault."""
    status, value = data.StatusCode, content(data)
    # Only the two severity bits count, since Good has many variants.
    if status is not None and status.value >> 30 > (_UNCERTAIN if use_uncertain else _GOOD):
        return math.nan, f"its status is {status_name(status)}"
    if value is None:
        return math.nan, "it has no value"
    if not isinstance(value, int | float):
        kind = (
            "an array"
            if isinstance(value, list)
            else "text"
            if isinstance(value, str)
            else "something other than a number"
        )
        return math.nan, f"it holds {kind}"
    if not math.isfinite(value):
        return math.nan, f"its value is {value}"
    return float(value), ""


def epoch(stamp: datetime | None) -> float | None:
    seconds = stamp.timestamp() if stamp else 0.0
    return seconds if seconds > _EARLIEST else None


def to_sample(
    tag: str, data: ua.DataValue, settings: PlantSettings, now: float, shift: float = 0.0, slack: float = 0.0
) -> Sample:
    """`shift` is how far the server's clock is ahead; a time more than `slack` after `now` is implausible."""

    def plausible(stamp: float | None) -> float | None:
        return None if stamp is None or stamp - shift > now + slack else min(stamp - shift, now)

    stamp = epoch(data.SourceTimestamp)
    source = plausible(stamp) if settings.timestamps == "source" else None
    server = plausible(epoch(data.ServerTimestamp)) if settings.timestamps != "arrival" else None
    time = source or server or now
    reported = server if server and server >= time - slack else now
    value, fault = number(data, settings.uncertain == "use")
    return Sample(tag, time, value, max(time, reported), fault, stamp)
