"""The OPC UA form of a sensor's results, for our server and for write-back alike."""

import math

from asyncua import ua

from service.live.site import Site
from service.sensing.updates import Quality, Row
from service.times import as_datetime

# Zero is bad, since that is what a tag holds before anything is written to it.
QUALITY_NUMBER: dict[Quality, int] = {"bad": 0, "uncertain": 1, "good": 2}
NOT_FORESEEN = -1.0
_STATUS = {"bad": ua.StatusCodes.Bad, "uncertain": ua.StatusCodes.Uncertain, "good": ua.StatusCodes.Good}


def band_numbers(site: Site, sensor: str, row: Row | None) -> dict[str, tuple[float, float]]:
    """By variable: its probability of being within its band, and the likely seconds until it crosses that.

    A limit goes before a target. NOT_FORESEEN stands for what is unknown, or beyond the horizon.
    """
    return {
        each.variable: (each.probability, NOT_FORESEEN if each.likely is None else each.likely)
        for each in reversed(site.analyses.standing(site.runners[sensor], row))
        if math.isfinite(each.probability)
    }


def estimate_value(number: float, quality: Quality, time: float) -> ua.DataValue:
    """A bad estimate, or an output that is undefined just now, has no value."""
    status = _STATUS[quality] if math.isfinite(number) else ua.StatusCodes.BadOutOfRange
    usable = math.isfinite(number) and quality != "bad"
    variant = ua.Variant(float(number), ua.VariantType.Double) if usable else ua.Variant()
    moment = as_datetime(time)
    return ua.DataValue(variant, ua.StatusCode(status), SourceTimestamp=moment, ServerTimestamp=moment)
