"""A redundant pair of servers as one source. Both are always subscribed to, so a failover has no gap."""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from service.config.plants import PlantSettings
from service.sources.opcua.health import HEALTHY
from service.sources.opcua.link import Link
from service.sources.opcua.session import Session
from service.sources.source import LinkStatus, Listener, Sample

_MOST_KEPT = 200_000

log = logging.getLogger(__name__)

Event = Sample | float  # a value or a beat
Connect = Callable[[PlantSettings, Listener], Link]


class _Server:
    """One of the pair, and what is needed to change over to it.

    events            while it is the standby, what it has sent since the active one's last beat
    base              each tag's value from before `events`
    latest            each tag's last value
    first_beat, beat  the span of time for which it has sent every value
    """

    def __init__(
        self, settings: PlantSettings, connect: Connect, receive: "Callable[[_Server, Event], None]"
    ) -> None:
        self._receive = receive
        self.link = connect(settings, self)
        self.link.name += f" ({settings.url})"
        self.forget()

    def forget(self) -> None:
        self.events: deque[Event] = deque()
        self.base: dict[str, Sample] = {}
        self.latest: dict[str, Sample] = {}
        self.first_beat, self.beat = math.inf, -math.inf

    @property
    def level(self) -> int:
        """All healthy levels are alike: they only share out the load."""
        told = self.link.health.level if self.link.settings.min_service_level else None
        return HEALTHY if told is None else min(told, HEALTHY)

    def on_sample(self, sample: Sample) -> None:
        self.latest[sample.tag] = sample
        self._receive(self, sample)

    def on_beat(self, time: float) -> None:
        self.first_beat, self.beat = min(self.first_beat, time), time
        self._receive(self, time)

    def keep(self, event: Event, after: float) -> None:
        """Adds to `events`, and moves the values up to the time `after` into `base`."""
        events = self.events
        events.append(event)
        while events and (len(events) > _MOST_KEPT or _time(events[0]) <= after):
            if len(events) > _MOST_KEPT:
                self.first_beat = _time(events[0])
            if isinstance(old := events.popleft(), Sample):
                self.base[old.tag] = old


class RedundantLink:
    """Stays with a server while that is healthy, and otherwise takes the one with the higher ServiceLevel."""

    def __init__(self, name: str, settings: PlantSettings, listener: Listener, connect: Connect) -> None:
        self.name, self.settings, self.clock_tag = name, settings, settings.clock
        self.connection: object | None = None
        self.failed_writes = 0
        self._listener = listener
        self._servers = [_Server(one, connect, self._receive) for one in settings.servers]
        for server in self._servers:
            server.link.on_change = self._choose
        self._active = self._servers[0]  # or, with no connection, the last that was
        self._sent: dict[str, Sample] = {}
        self._unsettled: set[str] = set()  # the tags for which the new server may still be behind the old
        self._beat = self._mark = -math.inf
        self._connections = self._failovers = 0

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                for server in self._servers:
                    tasks.create_task(server.link.run())
        finally:
            self.connection = None

    def now(self) -> float | None:
        return self._active.link.now()

    def watermark(self) -> float | None:
        mark = self._active.link.watermark()
        self._mark = max(self._mark, -math.inf if mark is None else mark)
        return self._mark if math.isfinite(self._mark) else None

    @property
    def session(self) -> Session | None:
        return self._active.link.session

    @property
    def connected(self) -> bool:
        return self.connection is not None

    @property
    def reason(self) -> str:
        if self.connected:
            return self._active.link.reason
        return "; ".join(f"{server.link.settings.url}: {server.link.reason}" for server in self._servers)

    @property
    def tried(self) -> bool:
        return self.connected or all(server.link.tried for server in self._servers)

    @property
    def degradation(self) -> str:
        return self._active.link.degradation

    @property
    def periods(self) -> Mapping[str, float]:
        return self._active.link.periods

    @property
    def behind(self) -> float:
        return self._active.link.behind

    @property
    def no_data_until(self) -> float:
        return self._active.link.no_data_until

    def explain(self, error: Exception) -> str:
        return self._active.link.explain(error)

    def status(self) -> LinkStatus:
        both = [server.link.status() for server in self._servers]
        return replace(
            both[self._servers.index(self._active)],
            reason=self.reason,
            reconnects=max(0, self._connections - 1),
            dropped=sum(one.dropped for one in both),
            failed_writes=self.failed_writes,
            certificate_expiry=min(
                (one.certificate_expiry for one in both if one.certificate_expiry), default=None
            ),
            servers=sum(one.connected for one in both),
            failovers=self._failovers,
        )

    async def history(self, tags: Collection[str], start: float, end: float) -> list[Sample] | None:
        asked = self._active
        try:
            return await asked.link.history(tags, start, end)
        except ConnectionError:
            if asked is self._active:
                raise
        return await self._active.link.history(tags, start, end)

    def _receive(self, server: _Server, event: Event) -> None:
        if server is self._active and self.connected:
            self._hand_on(event)
            return
        server.keep(event, self._beat if self.connected else -math.inf)
        if not isinstance(event, Sample):
            self._choose()

    def _choose(self) -> None:
        """Picks the active server, and hands on what that has buffered.

        A link that fails calls this before its watermark moves on, so no frame is cut without those values.
        """
        old = self._active
        for server in self._servers:
            if server.link.ended:
                server.forget()
        best = max(
            (one for one in self._servers if one.link.connected), key=lambda one: one.level, default=None
        )
        working = self.connected and old.link.connected
        if best is None:
            self.connection = None
            return
        seamless = self.connected and best.first_beat <= self._beat
        if working and not (seamless and best.level > old.level):
            return
        if best is not old and self._connections:
            self._failovers += 1
            why = old.link.reason or f"the other reports ServiceLevel {old.link.health.level}"
            log.warning("Plant %s: changing over to %s, since %s.", self.name, best.link.settings.url, why)
        self._active, old.base = best, dict(old.latest) if old is not best else old.base
        events, best.events = list(best.events), deque()
        if seamless:
            self._unsettled = set(self._sent)
        else:
            self.connection, self._connections = object(), self._connections + 1
            self._sent, self._unsettled, self._beat = {}, set(), -math.inf
            events = [*best.base.values(), *events, *([best.beat] if math.isfinite(best.beat) else [])]
        for event in events:
            self._hand_on(event)

    def _hand_on(self, event: Event) -> None:
        """After a changeover, leaves out what the old server has sent already."""
        if isinstance(event, Sample):
            last = self._sent[event.tag] if event.tag in self._unsettled else None
            if last is None or last.fault or not (event.reported <= last.reported or _is_same(event, last)):
                self._send(event)
            return
        if self._unsettled and event <= self._beat:
            return
        # The new server has caught up with these. Where the two disagree, it is now the one to believe.
        for tag in [tag for tag in self._unsettled if self._sent[tag].reported <= event]:
            self._unsettled.remove(tag)
            latest = self._active.latest.get(tag)
            if latest and latest.reported <= event and _content(latest) != _content(self._sent[tag]):
                self._send(latest)
        self._beat = event
        self._listener.on_beat(event)

    def _send(self, sample: Sample) -> None:
        self._unsettled.discard(sample.tag)
        self._sent[sample.tag] = sample
        self._listener.on_sample(sample)


def _time(event: Event) -> float:
    return event.reported if isinstance(event, Sample) else event


def _content(sample: Sample) -> object:
    return sample.fault or sample.value, sample.text, sample.moment


def _is_same(one: Sample, other: Sample) -> bool:
    return one.stamp == other.stamp and _content(one) == _content(other)
