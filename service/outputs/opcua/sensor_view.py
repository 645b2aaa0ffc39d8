"""One sensor's folder in our server, kept up to date."""

import asyncio
import contextlib
import math
import time

from asyncua import ua

from service.live.site import Site
from service.outputs.opcua.alarms import AlarmBoard
from service.outputs.opcua.events import Events
from service.outputs.opcua.history import HistoryNode
from service.outputs.opcua.nodes import Nodes
from service.outputs.opcua.observer import SensorObserver
from service.outputs.opcua.values import NOT_FORESEEN, QUALITY_NUMBER, band_numbers, estimate_value
from service.sensing.alarms import possible_alarms
from service.sensing.updates import Alarm, Row
from service.store import StoreError
from service.store.audit import Actor

_ACKNOWLEDGEMENT_SECONDS = 2.0
_FAILED = "This folder could not be kept up to date. See the log of the service."


class SensorView:
    """Call `build` once, then `run`. `histories` has the nodes whose history can be read, by path."""

    def __init__(self, site: Site, name: str, events: Events, nodes: Nodes) -> None:
        self.histories: dict[str, HistoryNode] = {}
        self._site = site
        self._name = name
        self._runner = site.runners[name]
        self._nodes = nodes
        self._alarms = AlarmBoard(events, nodes, name)
        self._observer = SensorObserver(site, name)
        self._shown: object = None
        self._time = -math.inf
        self._failed: Alarm | None = None
        self._alarms_in_step = True

    async def build(self) -> None:
        name, nodes, plan = self._name, self._nodes, self._runner.plan
        await nodes.add_folder(name, plan.settings.description)
        await nodes.add_variable(f"{name}/quality", "Int32", "2 good, 1 uncertain, 0 bad.")
        await nodes.add_variable(f"{name}/reasons", "String", "Why the quality is not good.")
        await nodes.add_folder(f"{name}/estimates")
        for quantity in self._runner.quantities:
            path, variable = self._path(quantity.name), plan.model.variables.get(quantity.name)
            limits = variable.bounds if variable else (-math.inf, math.inf)
            await nodes.add_analog(path, quantity.description, quantity.unit, limits)
            await nodes.add_analog(f"{path}/std", "Its standard deviation.", quantity.unit, (0, math.inf))
            self.histories[path] = HistoryNode(name, quantity, "value")
            self.histories[f"{path}/std"] = HistoryNode(name, quantity, "std")
            await asyncio.sleep(0)  # the links are running already
        for path in map(self._path, plan.banded):
            await nodes.add_analog(
                f"{path}/probability", "Of being within its limits or target.", "", (-1, 1)
            )
            await nodes.add_analog(
                f"{path}/time_to_limit",
                "Until it enters or leaves them; -1 if not foreseen.",
                "s",
                (-1, math.inf),
            )
        await self._alarms.build(possible_alarms(plan, self._site.link(name).name), self._now())
        await self._show_standing_alarms()
        await self._show(self._site.current(name))

    def follow_new_runner(self) -> bool:
        """After a reload. False, and nothing is done, if the new runner needs other nodes."""
        old, new = self._runner, self._site.runners[self._name]
        plant = self._site.link(self._name).name
        before, after = ((r.quantities, r.plan.banded, possible_alarms(r.plan, plant)) for r in (old, new))
        if before != after:
            return False
        self._runner, self._alarms_in_step = new, False
        self._observer.attach()
        return True

    def close(self) -> None:
        self._observer.detach()

    async def run(self) -> None:
        """It may be called again after a failure."""
        try:
            await self._follow()
        except Exception:
            await self._withdraw()
            raise

    def has_condition(self, condition: ua.NodeId) -> bool:
        return self._alarms.has(condition)

    async def acknowledge(self, condition: ua.NodeId, event_id: bytes, comment: str, by: Actor) -> None:
        """Raises UaStatusCodeError, with the codes of OPC 10000-9. It is on disk when this returns."""
        if not (alarm := self._alarms.alarm_of(condition, event_id)):
            raise ua.UaStatusCodeError(ua.StatusCodes.BadEventIdUnknown)
        alarms, now = self._site.store.alarms, max(alarm.raised_at, self._now())
        try:
            alarm = await asyncio.to_thread(alarms.find, alarm.id) or alarm
            if not await asyncio.to_thread(alarms.acknowledge, alarm, now, by, comment):
                raise ua.UaStatusCodeError(ua.StatusCodes.BadConditionBranchAlreadyAcked)
        except StoreError:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadResourceUnavailable) from None
        await self._alarms.acknowledged(alarm._replace(acknowledged_at=now), by.operator, comment, now)

    async def _withdraw(self) -> None:
        """Numbers that are no longer kept up must not stay Good."""
        self._shown, now = None, self._now()
        for path in self._number_paths():
            with contextlib.suppress(Exception):
                await self._nodes.set(path, estimate_value(0.0, "bad", now))
        with contextlib.suppress(Exception):
            await self._nodes.set_plain(f"{self._name}/quality", QUALITY_NUMBER["bad"], "Int32", now)
            await self._nodes.set_plain(f"{self._name}/reasons", _FAILED, "String", now)

    async def _follow(self) -> None:
        checked_at = 0.0
        while True:
            row = await self._observer.next()
            while self._observer.alarms:
                await self._show_alarm(self._observer.alarms.popleft())
            if not self._alarms_in_step:
                self._alarms_in_step = True
                await self._show_standing_alarms()
            await self._show(row)
            if time.monotonic() > checked_at + _ACKNOWLEDGEMENT_SECONDS:
                checked_at = time.monotonic()
                await self._show_acknowledgements()

    async def _show_standing_alarms(self) -> None:
        """A new runner reports no change for the alarms that it starts with, or has dropped."""
        standing, now = {alarm.id: alarm for alarm in self._runner.alarms}, self._now()
        for alarm in [each for each in self._alarms.active.values() if each.id not in standing]:
            await self._alarms.show(alarm._replace(cleared_at=max(now, alarm.raised_at)), now)
        for alarm in standing.values():
            await self._alarms.show(alarm, now)

    async def _show_alarm(self, alarm: Alarm) -> None:
        """One that fails is tried once more, after the restart, so that it cannot hold up the others."""
        try:
            await self._alarms.show(alarm, self._now())
        except Exception:
            if alarm is not self._failed:
                self._failed = alarm
                self._observer.alarms.appendleft(alarm)
            raise

    async def _show(self, row: Row | None) -> None:
        name, nodes = self._name, self._nodes
        quality = row.quality if row else "bad"
        reasons = " ".join(row.reasons) if row else self._site.why_no_estimate(name)
        state = (row and row.estimate.time, quality, reasons)
        if state == self._shown:
            return
        fresh = row is not None and row.estimate.time > self._time
        # A change of quality with no new estimate is stamped with the time at which it was noticed.
        stamp = row.estimate.time if row and (fresh or quality != "bad") else self._now()
        self._shown = state
        if row:
            self._time = row.estimate.time
            for column, quantity in enumerate(self._runner.quantities):
                path = self._path(quantity.name)
                await nodes.set(path, estimate_value(row.estimate.value[column], quality, stamp))
                await nodes.set(f"{path}/std", estimate_value(row.estimate.std[column], quality, stamp))
            bands = band_numbers(self._site, name, row)
            for variable in self._runner.plan.banded:
                numbers = bands.get(variable, (NOT_FORESEEN, NOT_FORESEEN))
                for path, number in zip(self._band_paths(variable), numbers, strict=True):
                    await nodes.set(path, estimate_value(number, quality, stamp))
        elif self._time > -math.inf:  # the sensor has started afresh, and the old numbers must not stay Good
            for path in self._number_paths():
                await nodes.set(path, estimate_value(0.0, "bad", stamp))
        await nodes.set_plain(f"{name}/quality", QUALITY_NUMBER[quality], "Int32", stamp)
        await nodes.set_plain(f"{name}/reasons", reasons, "String", stamp)

    async def _show_acknowledgements(self) -> None:
        """Those that were made over REST. Only the store knows of them."""
        for alarm in [one for one in self._alarms.active.values() if one.acknowledged_at is None]:
            try:
                stored = await asyncio.to_thread(self._site.store.alarms.find, alarm.id)
            except StoreError:
                return  # the store reports its own trouble
            if stored and stored.acknowledged_at is not None:
                await self._alarms.show(alarm._replace(acknowledged_at=stored.acknowledged_at), self._now())

    def _path(self, quantity: str) -> str:
        return f"{self._name}/estimates/{quantity}"

    def _band_paths(self, quantity: str) -> tuple[str, str]:
        return f"{self._path(quantity)}/probability", f"{self._path(quantity)}/time_to_limit"

    def _number_paths(self) -> list[str]:
        return [*self.histories, *(p for name in self._runner.plan.banded for p in self._band_paths(name))]

    def _now(self) -> float:
        return self._site.best_time(self._name)
