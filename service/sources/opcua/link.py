"""The link to one plant: connects, subscribes, and starts again when anything fails."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Collection, Mapping
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from asyncua import ua

from service.config.plants import PlantSettings
from service.sources.opcua.clocks import OFFSET_TOLERANCE, WallClock
from service.sources.opcua.connector import Connector, LinkError
from service.sources.opcua.delivery import OnClockTag, OnWallClock
from service.sources.opcua.health import NO_DATA, Health
from service.sources.opcua.history import read_history
from service.sources.opcua.namespaces import Namespaces
from service.sources.opcua.properties import state_names
from service.sources.opcua.session import Session
from service.sources.opcua.subscription import Subscription
from service.sources.opcua.values import to_sample
from service.sources.source import LinkStatus, Listener, Sample, TagStatus
from service.times import span

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 4.0
_STEADY_SECONDS = 30.0  # after a connection this long, the pauses start short again
_UNTRIED = "not connected yet"
_WATCH_PERIOD, _UPKEEP_PERIOD, _STANDBY_PERIOD = 0.2, 2.0, 0.5
_INTERVALS_PER_HISTORY_READ = 250
_NO_PERIODS: Mapping[str, float] = {}

log = logging.getLogger(__name__)


class Link:
    """A `Source` for one server.

    `interval` is that of the fastest sensor, in seconds. Values of the `named` tags carry their states'
    names. Paths in `settings` are relative to `folder`.
    """

    def __init__(
        self,
        name: str,
        settings: PlantSettings,
        tags: Collection[str],
        listener: Listener,
        folder: Path,
        interval: float,
        namespaces: Namespaces | None = None,
        named: Collection[str] = (),
    ) -> None:
        self.name = name
        self.settings, self.clock_tag = settings, settings.clock
        self.on_change: Callable[[], None] = lambda: None
        """Called when it connects, fails, or hears of the server's health."""
        self.ended = False
        """True from the loss of a connection until the next one begins to hand on values."""
        self._named = named
        self.session: Session | None = None
        """Set while connected. Writes share it, since servers have few sessions to give."""
        self.failed_writes = 0
        self._connector = Connector(f"plants.{name}", settings, folder, namespaces)
        self._interval = interval
        self._delivery = (OnClockTag if settings.clock else OnWallClock)(name, settings, tags, listener)
        self._clock = self._delivery.clock
        self._failures: dict[str, str] = {}  # why the server refuses a tag
        self._reason = _UNTRIED
        self._offset: float | None = None
        self._connections = 0
        self._subscription: Subscription | None = None
        self._slowest = 0.0
        self._had_no_data = False
        self.health = Health()
        self.no_data_until = -math.inf
        """When the server last said that it had no data. Its history up to then may hold frozen values."""

    async def run(self) -> None:
        """Until cancelled. The session is closed on the way out, and it may then be called again."""
        try:
            await self._keep_connected()
        finally:
            self._lose("the link was stopped")

    async def _keep_connected(self) -> None:
        pause = _FIRST_PAUSE
        while True:
            began = time.monotonic()
            try:
                async with self._connector.session() as session:
                    try:
                        await self._follow(session)
                    except Exception as error:  # reported before closing, which is slow on a dead line
                        self._down(self._connector.explain(error))
            except Exception as error:
                self._down(self._connector.explain(error))
            finally:
                self.session = None
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError  # asyncua swallows one that arrives while it closes
            steady = time.monotonic() - began > _STEADY_SECONDS
            pause = _FIRST_PAUSE if steady else min(2 * pause, _LONGEST_PAUSE)
            await asyncio.sleep(pause)

    def now(self) -> float | None:
        """None until a `clock` tag has been seen."""
        return self._clock.now()

    def watermark(self) -> float | None:
        """The time up to which all values should have arrived. It never goes backwards."""
        return self._clock.watermark()

    @property
    def connection(self) -> object | None:
        return self.session

    @property
    def connected(self) -> bool:
        return self.session is not None

    @property
    def reason(self) -> str:
        """Why the link is down, or what is amiss while it is up."""
        if not self._reason and (behind := self.behind):
            return f"the plant's clock has stepped back, and is {span(behind)} short of where it was"
        return self._reason or self._delivery.clock_fault

    @property
    def degradation(self) -> str:
        """What the server reports, if it calls itself degraded."""
        return self.health.degradation(self.settings.min_service_level) if self.connected else ""

    @property
    def periods(self) -> Mapping[str, float]:
        """The server's sampling period for each tag, in seconds. Empty with a clock tag."""
        return self._subscription.periods if self._subscription and not self.settings.clock else _NO_PERIODS

    @property
    def behind(self) -> float:
        """By how much the plant's clock is short of the watermark, if that is more than an interval."""
        now, watermark = self.now(), self.watermark()
        lag = 0.0 if now is None or watermark is None else watermark - now
        return lag if lag > max(self._interval, OFFSET_TOLERANCE) else 0.0

    @property
    def tried(self) -> bool:
        """Whether the first attempt to connect is over."""
        return self._reason != _UNTRIED

    def explain(self, error: Exception) -> str:
        """A failure of `session`, in plain words."""
        return self._connector.explain(error)

    def status(self) -> LinkStatus:
        return LinkStatus(
            connected=self.connected,
            reason=self.reason,
            reconnects=max(0, self._connections - 1),
            clock_offset=self._offset,
            dropped=self._delivery.losses,
            failed_writes=self.failed_writes,
            servers=self.connected,
            service_level=self.health.level,
            certificate_expiry=self._connector.certificate_expiry,
            tags={tag: self._tag_status(tag) for tag in self._delivery.latest},
        )

    async def history(self, tags: Collection[str], start: float, end: float) -> list[Sample] | None:
        """In order of time, with the values that held at `start`. None if none of `tags` has a history.

        Raises ConnectionError if the link is down, or fails meanwhile.
        """
        session, shift, now = self.session, self._clock.shift, self.now()
        if session is None:
            raise ConnectionError(self._reason)
        # A history is filed by its timestamps, so there is no time of arrival to prefer.
        settings = self.settings.model_copy(update={"timestamps": "source"})
        window = max(_INTERVALS_PER_HISTORY_READ * self._interval, (end - start) / 100)
        samples, has_history, latest = [], False, max(end, now or end)
        first, last = (_as_stamped(moment + shift, settings.timezone) for moment in (start, end))
        try:
            for tag, node in (await session.resolve(tags)).items():
                values = await read_history(session, node, first, last, window)
                has_history |= bool(values)
                names = self._delivery.names.get(tag)
                for data in values or ():
                    samples.append(to_sample(tag, data, settings, latest, shift, OFFSET_TOLERANCE, names))
        except (OSError, ua.UaError) as error:
            raise ConnectionError(self._connector.explain(error)) from error
        return sorted(samples, key=lambda sample: sample.time) if has_history else None

    async def _follow(self, session: Session) -> None:
        """Subscribes, and watches over the subscription. It ends only by raising."""
        self._failures, self._delivery.names = {}, {}
        await self._await_data(session)
        self.ended = False
        await self._compare_clocks(session)
        subscription = Subscription(
            session, self.settings, self._interval, self._delivery.receive, self.health
        )
        with subscription:
            self._subscription = subscription
            await subscription.start()
            await self._monitor(session, subscription)
            self._up(session)
            upkeep = asyncio.create_task(self._upkeep(session, subscription))
            try:
                while not (await asyncio.wait([upkeep], timeout=_WATCH_PERIOD))[0]:
                    self._note_health(subscription.health)
                    # Silence is counted in turns of this loop, so that a pause of ours is not the server's.
                    subscription.check(_WATCH_PERIOD)
                upkeep.result()
            finally:
                upkeep.cancel()

    async def _await_data(self, session: Session) -> None:
        """A server with no data is a standby, and is watched. From any other that is unfit, we disconnect."""
        while fault := self._note_health(await session.health()):
            if self.health.level != NO_DATA:
                raise LinkError(fault)
            self._down(fault)
            await asyncio.sleep(_STANDBY_PERIOD)

    def _note_health(self, health: Health) -> str:
        """Gives the reason why the server's values cannot be used, or ""."""
        least, before, self.health = self.settings.min_service_level, self.health, health
        if fault := health.fault(least):
            self._had_no_data = True
        elif health.degradation(least) and not before.degradation(least):
            log.warning(
                "Plant %s: %s is degraded, at %s.", self.name, self.settings.url, health.degradation(least)
            )
        if self._had_no_data and (now := self.now()) is not None:
            self.no_data_until, self._had_no_data = now, bool(fault)
        if health != before:
            self.on_change()
        return fault

    async def _upkeep(self, session: Session, subscription: Subscription) -> None:
        """The periodic requests. They run apart from the check for silence, which they must not hold up."""
        while True:
            await asyncio.sleep(_UPKEEP_PERIOD)
            await self._compare_clocks(session)
            subscription.set_health(await session.health())  # not every server reports a change of these
            await self._monitor(session, subscription)

    async def _monitor(self, session: Session, subscription: Subscription) -> None:
        """Asks for the tags that the subscription lacks, and reports those that the server refuses."""
        if unnamed := [tag for tag in self._named if tag not in self._delivery.names]:
            for tag, node in (await session.resolve(unnamed)).items():
                if (names := await state_names(session, node)) is not None:
                    self._delivery.names[tag] = names
        failures = await subscription.monitor(self._delivery.latest)
        clock = self.settings.clock
        # The clock comes last, because a simulator may take it as the sign to start.
        if clock and (failure := (await subscription.monitor([clock])).get(clock)):
            self._delivery.report_clock_tag(failure)
        for tag, reason in failures.items():
            if is_new := self._failures.get(tag) != reason:
                log.warning('Plant %s, tag "%s": %s. It will be tried again.', self.name, tag, reason)
            # With a clock tag, the time is not yet known at the first attempt.
            if (is_new or not self._delivery.latest[tag]) and (now := self.now()) is not None:
                self._delivery.hand_on(Sample(tag, now, math.nan, now, reason))
        self._failures = failures
        slowest = max(self.periods.values(), default=0.0)
        if slowest != self._slowest and slowest > max(self._interval, subscription.sampling):
            message = (
                "Plant %s: the server samples tags only every %s, so that is how often they count as read."
            )
            log.warning(message, self.name, span(slowest))
        self._slowest = slowest

    async def _compare_clocks(self, session: Session) -> None:
        least, most = await session.clock_offset()
        if self._offset is None or most - least < OFFSET_TOLERANCE:
            self._offset = (least + most) / 2
        if isinstance(self._clock, WallClock) and self._clock.compare(least, most):
            if shift := self._clock.shift:
                message = "Plant %s: the server's clock is off by %+.1f s. Its timestamps are corrected."
                log.warning(message, self.name, shift)
            else:
                log.info("Plant %s: the server's clock agrees with ours again.", self.name)

    def _tag_status(self, tag: str) -> TagStatus:
        sample = self._delivery.latest[tag]
        reason = self._failures.get(tag) or (sample.fault if sample else "no value has arrived yet")
        if not self.connected:
            reason = "the link is down"
        value = sample.value if sample and not sample.fault else None
        return TagStatus(not reason, reason, value, sample.time if sample else None)

    def _up(self, session: Session) -> None:
        self.session, self._reason = session, ""
        self._connections += 1
        self._delivery.connected()
        log.info("Plant %s: connected to %s.", self.name, self.settings.url)
        self.on_change()

    def _down(self, reason: str) -> None:
        if reason != self._reason:
            log.warning("Plant %s: %s. Trying again.", self.name, reason)
        self._lose(reason)

    def _lose(self, reason: str) -> None:
        self.session, self._reason, self.ended = None, reason, True
        self.on_change()
        self._delivery.disconnected()


def _as_stamped(moment: float, zone: str | None) -> float:
    """The timestamp that a controller gives `moment`, if it shows the time of `zone` and calls that UTC."""
    offset = datetime.fromtimestamp(moment, ZoneInfo(zone)).utcoffset() if zone else None
    return moment + (offset.total_seconds() if offset else 0.0)
