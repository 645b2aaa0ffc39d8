"""Plays a recording over OPC UA, at the plant's pace or faster."""

import asyncio
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Self, get_args

from plant_models.errors import suggest
from simulator.errors import ScenarioError
from simulator.recording import Recording, Report, Row
from simulator.scenario import CLOCK_TAG
from simulator.schema import TargetType

# A client that monitors the clock may still be subscribing to its other tags.
_SUBSCRIBER_GRACE_S = 0.5


class PlantServer:
    """Serves the first row on entry, the others during `play`, and the last until exit.

    `url` has the real port once the server is up. `time` is the elapsed seconds of the row on show.
    With `wait_for_subscriber`, `play` holds the first row until a client monitors the clock.
    """

    def __init__(
        self, recording: Recording, url: str, speed: float, wait_for_subscriber: bool = False
    ) -> None:
        # Importing asyncua takes a second, which those who only write files need not spend.
        from simulator.opcua import TagServer

        if not speed > 0:
            raise ScenarioError(f"the speed {speed:g} is not positive. Use 1 for real time, or more.")
        _check(recording)
        self.url = url
        self.time = 0.0
        self._recording = recording
        self._speed = speed
        self._wait_for_subscriber = wait_for_subscriber
        self._tags = TagServer(url, recording.history)
        self._rows = iter(recording.rows)
        self._reports = iter(recording.lab)
        self._next_report: Report | None = None

    async def __aenter__(self) -> Self:
        first = next(self._rows, None)
        if first is None:
            raise ScenarioError("the recording has no rows. It needs at least one.")
        await self._tags.build({**self._recording.tags, **self._recording.lab_tags}, self._recording.targets)
        self._start = (self._recording.start or datetime.now(UTC).replace(microsecond=0)).astimezone(UTC)
        await self._show(first)
        self.url = await self._tags.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._tags.stop()

    async def play(self) -> None:
        """Returns when the recording ends."""
        await self._fetch_report()
        if self._wait_for_subscriber:
            await self._tags.clock_watched.wait()
            await asyncio.sleep(_SUBSCRIBER_GRACE_S)
        monotonic = asyncio.get_running_loop().time
        began, first_time = monotonic(), self.time
        await self._report_lab()
        for row in self._rows:
            if not row[0] >= self.time:
                raise ScenarioError(f"the row at {row[0]:g} s follows one at {self.time:g} s. Sort the rows.")
            # Due times count from the start, so lateness does not add up. A zero sleep still yields.
            await asyncio.sleep(max(0.0, began + (row[0] - first_time) / self._speed - monotonic()))
            await self._show(row)
            await self._report_lab()
        await self._tags.set_faults(set(self._recording.server_faults(self.time)) - {"dropout"})

    async def _show(self, row: Row) -> None:
        elapsed, values = row
        _check_declared(values, self._recording.tags)
        time = self._plant_time(elapsed)
        faults = self._recording.server_faults(elapsed)
        if "dropout" in faults:
            await self._tags.set_faults(faults)
        for identifier, value in values.items():
            await self._tags.write(identifier, value, time, time)
        await self._tags.tick(time)
        await self._tags.set_faults(faults)
        self.time = elapsed

    async def _report_lab(self) -> None:
        while self._next_report and self._plant_time(self._next_report[1]) <= self._plant_time(self.time):
            sampled_at, reported_at, values = self._next_report
            _check_declared(values, self._recording.lab_tags)
            for identifier, value in values.items():
                await self._tags.write(
                    identifier, value, self._plant_time(sampled_at), self._plant_time(reported_at)
                )
            await self._fetch_report()

    async def _fetch_report(self) -> None:
        # Finding a scenario's next report simulates all the rows up to it: too long for the event loop.
        self._next_report = await asyncio.to_thread(next, self._reports, None)

    def _plant_time(self, elapsed: float) -> datetime:
        return self._start + timedelta(seconds=elapsed)


def _check(recording: Recording) -> None:
    seen = {CLOCK_TAG, ""}
    for identifier in (*recording.tags, *recording.lab_tags, *recording.targets):
        if identifier in seen:
            raise ScenarioError(f'the tag name "{identifier}" is empty or already taken. Choose another.')
        seen.add(identifier)
    for identifier, kind in recording.targets.items():
        if kind not in get_args(TargetType):
            raise ScenarioError(
                f'the target "{identifier}" cannot be a "{kind}". {suggest(kind, get_args(TargetType))}'
            )
    if recording.start and recording.start.utcoffset() is None:
        raise ScenarioError(f"the recording's start, {recording.start}, has no time zone. Give it one.")


def _check_declared(identifiers: Iterable[str], declared: Mapping[str, str]) -> None:
    for identifier in identifiers:
        if identifier not in declared:
            raise ScenarioError(f'the recording has no tag "{identifier}". {suggest(identifier, declared)}')
