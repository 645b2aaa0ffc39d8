"""Brings one sensor's results from its thread to the event loop."""

import asyncio
import contextlib
from collections import deque

from service.live.runner import HandledEntry, Runner
from service.live.site import Site
from service.sensing.updates import Alarm, Row

# An estimate goes out of date with no word from its sensor, so it is also checked this often.
_POLL_SECONDS = 1.0


class SensorObserver:
    """`alarms` collects each change of an alarm, so that one which comes and goes at once is not missed."""

    def __init__(self, site: Site, sensor: str) -> None:
        self.alarms: deque[Alarm] = deque(maxlen=1000)
        self._site = site
        self._sensor = sensor
        self._loop = asyncio.get_running_loop()
        self._updated = asyncio.Event()
        self._published: Row | None = None
        self.attach()

    def attach(self) -> None:
        """Observes the sensor's present runner. A reload replaces that."""
        self._runner = self._site.runners[self._sensor]
        self._runner.observers.append(self._observe)
        self._updated.set()

    def detach(self) -> None:
        # A new list, since a worker thread may be going through the old one.
        self._runner.observers = [each for each in self._runner.observers if each != self._observe]

    async def next(self) -> Row | None:
        """The estimate as it was published, with its quality as of now. It may be the same as the last."""
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_POLL_SECONDS):
                    await self._updated.wait()
            self._updated.clear()
            # During a reload the sensor may be gone, or its rows may have other columns.
            if self._site.runners.get(self._sensor) is self._runner:
                break
        row, published = self._site.current(self._sensor), self._published
        # A lab result shows from the next estimate on: a historian must not get two values for one time.
        if row and published and published.estimate.time == row.estimate.time:
            return row._replace(estimate=published.estimate)
        return row

    def _observe(self, _: Runner, handled: HandledEntry) -> None:
        self._published = handled.update.published or self._published
        self.alarms.extend(handled.update.alarms.values())
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._updated.set)
