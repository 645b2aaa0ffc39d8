"""Brings one sensor's results from its thread to the event loop, and gives them their OPC UA form."""

import asyncio
import contextlib
import math
from collections import deque

from asyncua import ua

from service.live.runner import HandledEntry, Runner
from service.live.site import Site
from service.sensing.updates import Alarm, Quality, Row
from service.times import as_datetime

# Zero is bad, since that is what a tag holds before anything is written to it.
QUALITY_NUMBER: dict[Quality, int] = {"bad": 0, "uncertain": 1, "good": 2}
NOT_FORESEEN = -1.0
_STATUS = {"bad": ua.StatusCodes.Bad, "uncertain": ua.StatusCodes.Uncertain, "good": ua.StatusCodes.Good}
# An estimate goes out of date with no word from its sensor, so it is also looked at this often.
_LOOK_SECONDS = 1.0


class Watch:
    """`alarms` collects each change of an alarm, so that one which comes and goes at once is not missed."""

    def __init__(self, site: Site, sensor: str) -> None:
        self.alarms: deque[Alarm] = deque(maxlen=1000)
        self._site = site
        self._sensor = sensor
        self._loop = asyncio.get_running_loop()
        self._news = asyncio.Event()
        self._news.set()
        self._published: Row | None = None
        site.runners[sensor].observers.append(self._observe)

    async def next(self) -> Row | None:
        """The estimate as it was published, with its quality as of now. It may be the same as the last."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LOOK_SECONDS):
                await self._news.wait()
        self._news.clear()
        row, published = self._site.current(self._sensor), self._published
        # A lab result shows from the next estimate on: a historian must not get two values for one time.
        if row and published and published.estimate.time == row.estimate.time:
            return row._replace(estimate=published.estimate)
        return row

    def _observe(self, _: Runner, handled: HandledEntry) -> None:
        self._published = handled.update.published or self._published
        self.alarms.extend(handled.update.alarms.values())
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._news.set)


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
