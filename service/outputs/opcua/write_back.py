"""Writes one sensor's estimates to tags of its plant, with their quality and a heartbeat."""

import contextlib
import math
import time
from collections.abc import Mapping
from typing import NamedTuple

from asyncua import ua

from service.config.write_back import write_conversions
from service.live.site import Site
from service.outputs.opcua.observer import SensorObserver
from service.outputs.opcua.values import NOT_FORESEEN, QUALITY_NUMBER, band_numbers, estimate_value
from service.sensing.entries import WriteChange
from service.sensing.updates import Quality, Row
from service.sources.opcua import OpcUaSource
from service.sources.opcua.inspection import type_name
from service.sources.opcua.session import Session
from service.sources.opcua.values import content, is_bad, status_name
from service.store.journal import Request

_RETRY_SECONDS = 5.0
_LAST_BEAT = 32766  # fits a controller's 16-bit integer, and is even so that a Boolean always turns
_RANGES: dict[str, tuple[float, float]] = {
    "Double": (-math.inf, math.inf),
    "Float": (-3.4e38, 3.4e38),
    "SByte": (-128, 127),
    "Byte": (0, 255),
    **{f"Int{bits}": (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (16, 32, 64)},
    **{f"UInt{bits}": (0, 2**bits - 1) for bits in (16, 32, 64)},
}


class _Target(NamedTuple):
    node: ua.NodeId
    type: str


class Writer:
    """A failure raises an alarm and is tried again. It never touches the estimation."""

    def __init__(self, site: Site, sensor: str) -> None:
        link = site.link(sensor)
        assert isinstance(link, OpcUaSource)
        self._site, self._runner, self._link = site, site.runners[sensor], link
        assert self._runner.plan.settings.write_back
        self._settings = self._runner.plan.settings.write_back
        self._conversions = write_conversions(self._runner.plan)
        self._read_tags = [tag for tag in (link.clock_tag, *self._runner.plan.tags) if tag]
        self._columns = {quantity.name: column for column, quantity in enumerate(self._runner.quantities)}
        self._observer = SensorObserver(site, sensor)
        self._session: Session | None = None
        self._targets: dict[str, _Target] = {}
        self._unusable: dict[str, str] = {}  # why, for each tag that is not a target
        self._beat, self._beat_for = 0, -math.inf  # the count, and the time of its estimate
        self._quality: Quality = "good"  # the best that the plant's quality tag may be showing
        self._alarmed = any(alarm.kind == "write_failed" for alarm in self._runner.alarms)

    async def run(self) -> None:
        """It may be called again after a failure."""
        try:
            await self._follow()
        except Exception as error:
            self._link.failed_writes += 1
            self._report(f"the write-back failed ({error!r}), and starts again")
            with contextlib.suppress(Exception):
                await self.sign_off()
            raise

    async def _follow(self) -> None:
        done: object = None
        retry_at = math.inf
        while True:
            row = await self._observer.next()
            if (session := self._link.session) is None:
                continue  # the link has its own alarm
            state = (session, row and (row.estimate.time, row.quality))
            if state == done and time.monotonic() < retry_at:
                continue
            try:
                if session is not self._session or retry_at < math.inf:
                    await self._look_up(session)
                fault = await self._send(session, row)
            except (OSError, ua.UaError) as error:
                self._link.failed_writes += 1
                fault = self._link.explain(error)
            done, retry_at = state, time.monotonic() + _RETRY_SECONDS if fault else math.inf
            # A lost link is not our alarm, and while no values are written nothing shows that they could be.
            if self._link.session is session and (fault or (row and row.quality != "bad")):
                self._report(fault)

    async def sign_off(self) -> None:
        """Tell the plant that its tags are no longer kept up."""
        if (session := self._link.session) and session is self._session:
            with contextlib.suppress(OSError, ua.UaError):
                await self._write(session, self._quality_value("bad"))

    async def _look_up(self, session: Session) -> None:
        """Each target's node and type. Both may have changed since the last connection."""
        tags = self._settings.tags
        nodes = await session.resolve(tags)
        read = set((await session.resolve(self._read_tags)).values())
        kinds = await session.read(list(nodes.values()), ua.AttributeIds.DataType)
        values = await session.read(list(nodes.values()))
        self._targets = {}
        self._unusable = {tag: session.why_unresolved(tag) for tag in tags if tag not in nodes}
        for (tag, node), kind, data in zip(nodes.items(), kinds, values, strict=True):
            # The configuration cannot tell that "ns=2;..." and "nsu=...;..." name the same node.
            if node in read:
                self._unusable[tag] = "this sensor reads that tag. Write to a tag of its own"
                continue
            if is_bad(kind.StatusCode):
                self._unusable[tag] = f"the server has no such tag ({status_name(kind.StatusCode)})"
                continue
            self._targets[tag] = _Target(node, type_name(kind, data) or "Double")
            held = content(data)
            if tag == self._settings.heartbeat and isinstance(held, int | float) and 0 <= held <= _LAST_BEAT:
                self._beat = int(held)  # go on from there, so that the next beat is a change
        self._session, self._quality = session, "good"

    async def _send(self, session: Session, row: Row | None) -> str:
        """Gives what failed. A lower quality goes before the values and a higher one after them.

        So the quality tag is never better than the numbers beside it.
        """
        numbers = self._numbers(row) if row else {}
        usable = row is not None and all(map(math.isfinite, numbers.values()))
        quality: Quality = row.quality if row and usable else "bad"
        faults: dict[str, str] = {}
        if QUALITY_NUMBER[quality] < QUALITY_NUMBER[self._quality]:
            faults |= await self._write(session, self._quality_value(quality))
        if row and row.quality != "bad" and not faults:
            finite = {tag: number for tag, number in numbers.items() if math.isfinite(number)}
            faults |= await self._write(session, finite, row)
        self._quality = quality = "bad" if faults else quality
        faults |= await self._write(session, self._quality_value(quality))
        if row and row.estimate.time > self._beat_for and row.quality != "bad" and not faults:
            self._beat, self._beat_for = self._beat % _LAST_BEAT + 1, row.estimate.time
            faults |= await self._write(session, self._heartbeat_value())
        return "; ".join(f'"{tag}": {fault}' for tag, fault in faults.items())

    def _numbers(self, row: Row) -> dict[str, float]:
        numbers, bands = {}, band_numbers(self._site, self._runner.plan.name, row)
        for name, target in self._settings.values.items():
            convert, column = self._conversions[name], self._columns[name]
            numbers[target.tag] = convert(float(row.estimate.value[column]))
            if target.std_tag:
                numbers[target.std_tag] = abs(convert.factor) * float(row.estimate.std[column])
            tags = target.probability_tag, target.time_to_limit_tag
            found = bands.get(name, (NOT_FORESEEN, NOT_FORESEEN))
            numbers |= {tag: number for tag, number in zip(tags, found, strict=True) if tag}
        return numbers

    def _type(self, tag: str) -> str:
        return self._targets[tag].type if tag in self._targets else ""

    def _quality_value(self, quality: Quality) -> dict[str, float | str]:
        tag = self._settings.quality
        forms: dict[str, float | str] = {"Boolean": quality == "good", "String": quality}
        return {tag: forms.get(self._type(tag), QUALITY_NUMBER[quality])}

    def _heartbeat_value(self) -> dict[str, float]:
        tag = self._settings.heartbeat
        forms = {"Boolean": self._beat % 2 == 1, "Byte": self._beat % 128, "SByte": self._beat % 128}
        return {tag: forms.get(self._type(tag), self._beat)}

    async def _write(
        self, session: Session, values: Mapping[str, float | str], row: Row | None = None
    ) -> dict[str, str]:
        """Gives the fault of each write that failed."""
        faults = {tag: self._unusable[tag] for tag in values if tag in self._unusable}
        writes: dict[str, tuple[ua.NodeId, ua.DataValue]] = {}
        for tag in (tag for tag in values if tag not in faults):
            try:
                variant = _variant(values[tag], self._targets[tag].type)
            except ValueError as error:
                faults[tag] = str(error)
                continue
            # The value alone: many servers refuse a write that has a status or a timestamp.
            data = ua.DataValue(variant, StatusCode=None)
            if row and self._settings.timestamps:
                full = estimate_value(0.0, row.quality, row.estimate.time)
                data = ua.DataValue(variant, full.StatusCode, SourceTimestamp=full.SourceTimestamp)
            writes[tag] = self._targets[tag].node, data
        for tag, status in zip(writes, await session.write(list(writes.values())), strict=True):
            # A clamped value is answered with a kind of Good, but is not the number that we sent.
            if not status.is_good() or status.value == ua.StatusCodes.GoodClamped:
                stamped = self._settings.timestamps and status.value == ua.StatusCodes.BadWriteNotSupported
                advice = "; try without `timestamps`" if stamped else ""
                faults[tag] = f"the server answered {status_name(status)}{advice}"
        self._link.failed_writes += len(faults)
        return faults

    def _report(self, fault: str) -> None:
        if bool(fault) != self._alarmed:
            self._alarmed = bool(fault)
            now = self._site.best_time(self._runner.plan.name)
            self._runner.submit(Request(WriteChange(now, fault)))


def _variant(value: float | str, kind: str) -> ua.Variant:
    if isinstance(value, bool | str):
        return ua.Variant(value)
    if kind not in _RANGES:
        raise ValueError(f"a tag of type {kind} cannot hold a number")
    number = float(value) if kind in ("Float", "Double") else round(value)
    low, high = _RANGES[kind]
    if not low <= number <= high:
        raise ValueError(f"{value:g} does not fit a tag of type {kind}")
    return ua.Variant(number, ua.VariantType[kind])
