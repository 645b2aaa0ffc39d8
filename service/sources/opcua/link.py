"""The link to one plant: connects, subscribes, hands on values, and starts again when anything fails."""

import asyncio
import logging
import math
import time
from collections.abc import Collection
from datetime import datetime
from pathlib import Path

from asyncua import ua

from service.config.plants import PlantSettings
from service.sources.opcua.clocks import OFFSET_TOLERANCE, TagClock, WallClock
from service.sources.opcua.connector import Connector
from service.sources.opcua.history import read_history
from service.sources.opcua.samples import LinkStatus, Listener, Sample, TagStatus
from service.sources.opcua.session import Session
from service.sources.opcua.subscription import Changes, Subscription
from service.sources.opcua.values import content, epoch, is_bad, number, to_sample
from service.times import span

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 4.0
_UNTRIED = "not connected yet"
_WATCH_PERIOD, _UPKEEP_PERIOD = 0.2, 2.0
_INTERVALS_PER_HISTORY_READ = 250

log = logging.getLogger(__name__)


class Link:
    """`interval` is that of the fastest sensor. Times are epoch seconds on the plant's clock."""

    def __init__(
        self,
        name: str,
        settings: PlantSettings,
        tags: Collection[str],
        listener: Listener,
        folder: Path,
        interval: float,
    ) -> None:
        self.name = name
        self.settings = settings
        self.session: Session | None = None
        """Set while connected. Writes share it, since servers have few sessions to give."""
        self.failed_writes = 0
        self._connector = Connector(f"plants.{name}", settings, folder)
        self._listener = listener
        self._interval = interval
        self._clock = TagClock(settings.latency) if settings.clock else WallClock(settings.latency)
        self._latest: dict[str, Sample | None] = dict.fromkeys(tags)
        self._failures: dict[str, str] = {}
        self._early: Changes = []
        self._last_message: float | None = None
        self._reason, self._since = _UNTRIED, time.time()
        self._clock_fault = ""
        self._offset: float | None = None
        self._connections = self._dropped = 0

    async def run(self) -> None:
        """Until cancelled. The session is closed on the way out."""
        pause = _FIRST_PAUSE
        while True:
            began = time.monotonic()
            try:
                async with self._connector.session() as session:
                    try:
                        await self._follow(session)
                    except Exception as error:  # said before closing, which takes a while on a dead line
                        self._down(self._connector.explain(error))
            except Exception as error:
                self._down(self._connector.explain(error))
            finally:
                self.session = None
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError  # asyncua swallows one that arrives while it closes
            pause = _FIRST_PAUSE if time.monotonic() - began > 30 else min(2 * pause, _LONGEST_PAUSE)
            await asyncio.sleep(pause)

    def now(self) -> float | None:
        """None until a `clock` tag has been seen."""
        return self._clock.now()

    def watermark(self) -> float | None:
        """The time up to which all values should have arrived. It never goes backwards."""
        return self._clock.watermark()

    @property
    def connected(self) -> bool:
        return self.session is not None

    @property
    def reason(self) -> str:
        """Why the link is down, or what is amiss while it is up."""
        if not self._reason and (behind := self.behind):
            return f"the plant's clock has stepped back, and is {span(behind)} short of where it was"
        return self._reason or self._clock_fault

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
            since=self._since,
            reconnects=max(0, self._connections - 1),
            clock_offset=self._offset,
            dropped=self._dropped,
            failed_writes=self.failed_writes,
            certificate_expiry=self._connector.certificate_expiry,
            tags={tag: self._tag_status(tag) for tag in self._latest},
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
        samples, kept = [], False
        try:
            for tag, node in (await session.resolve(tags)).items():
                values = await read_history(session, node, start + shift, end + shift, window)
                kept |= bool(values)
                for data in values or ():
                    sample = to_sample(tag, data, settings, max(end, now or end), shift, OFFSET_TOLERANCE)
                    samples.append(sample)
        except (OSError, ua.UaError) as error:
            raise ConnectionError(self._connector.explain(error)) from error
        return sorted(samples, key=lambda sample: sample.time) if kept else None

    async def _follow(self, session: Session) -> None:
        self._last_message, self._early, self._failures = None, [], {}
        await self._compare_clocks(session)
        subscription = Subscription(session, self.settings, self._interval, self._deliver)
        await subscription.start()
        await self._monitor(subscription)
        self._up(session)
        upkeep = asyncio.create_task(self._upkeep(session, subscription))
        try:
            while not (await asyncio.wait([upkeep], timeout=_WATCH_PERIOD))[0]:
                # Counted in turns of this loop, so that a pause of our own is not held against the server.
                subscription.check(_WATCH_PERIOD)
            upkeep.result()
        finally:
            upkeep.cancel()

    async def _upkeep(self, session: Session, subscription: Subscription) -> None:
        while True:
            await asyncio.sleep(_UPKEEP_PERIOD)
            await self._compare_clocks(session)
            await self._monitor(subscription)

    async def _monitor(self, subscription: Subscription) -> None:
        failures = await subscription.monitor(self._latest)
        clock = self.settings.clock
        # The clock comes last, because a simulator may take it as the sign to start.
        if clock and (failure := (await subscription.monitor([clock])).get(clock)):
            self._doubt_clock(f'the clock tag "{clock}" is unusable: {failure}')
        for tag, reason in failures.items():
            if self._failures.get(tag) != reason:
                log.warning('Plant %s, tag "%s": %s. It will be tried again.', self.name, tag, reason)
                if (now := self.now()) is not None:
                    self._hand_on(Sample(tag, now, math.nan, now, reason))
        self._failures = failures

    async def _compare_clocks(self, session: Session) -> None:
        least, most = await session.clock_offset()
        if self._offset is None or most - least < OFFSET_TOLERANCE:
            self._offset = (least + most) / 2
        if isinstance(self._clock, WallClock):
            before = self._clock.shift
            self._clock.compare(least, most)
            if self._clock.shift != before:
                log.warning(
                    "Plant %s: the server's clock is off by %+.1f s. Its timestamps are corrected.",
                    self.name,
                    self._offset,
                )

    def _deliver(self, changes: Changes, complete: bool, losses: int) -> None:
        self._dropped += losses
        if isinstance(self._clock, TagClock):
            self._deliver_by_ticks(self._clock, changes, complete)
            return
        now, shift = self._clock.now(), self._clock.shift
        for tag, data in changes:
            self._hand_on(to_sample(tag, data, self.settings, now, shift, OFFSET_TOLERANCE))
        # This message was asked for when the last one came, so it holds everything up to then.
        if complete and self._last_message is not None:
            self._clock.vouch(self._last_message)
            self._listener.on_beat(self._last_message)
        self._last_message = now if self.connected else None

    def _deliver_by_ticks(self, clock: TagClock, changes: Changes, complete: bool) -> None:
        """Values and ticks come grouped by tag, and are handed on in the order in which they happened."""
        self._early += changes
        if not complete:
            return
        waiting, self._early = self._early, []
        ticks = [tick for tag, data in waiting if tag == self.settings.clock and (tick := self._tick(data))]
        now = ticks[-1] if ticks else clock.now()
        values = [(tag, data) for tag, data in waiting if tag in self._latest]
        if now is None or (not ticks and any((epoch(data.SourceTimestamp) or 0) > now for _, data in values)):
            # Their tick has not come yet. Should it never come, only the newest are worth keeping.
            self._early = values[-100 * len(self._latest) :]
            return
        events: list[tuple[float, Sample | None]] = []
        order: dict[str, float] = {}
        for tag, data in values:
            sample = to_sample(tag, data, self.settings, now)
            order[tag] = max(sample.reported, order.get(tag, -math.inf))
            events.append((order[tag], sample))
        events += [(tick, None) for tick in ticks if tick <= now]
        if now < (clock.now() or now):
            clock.tick(now)  # a step back is known before the values that follow it are handed on
        for moment, event in sorted(events, key=lambda event: event[0]):
            if event is None:
                clock.tick(moment)
                self._listener.on_beat(moment)
            else:
                self._hand_on(event)

    def _tick(self, data: ua.DataValue) -> float | None:
        value = content(data)
        if isinstance(value, datetime) and not is_bad(data.StatusCode):
            tick, fault = epoch(value), "it is not set"
        else:
            seconds, fault = number(data, use_uncertain=True)
            tick = seconds if 0 < seconds < 1e11 else None
        reason = fault or "it is no time in seconds since 1970"
        self._doubt_clock("" if tick else f'the clock tag "{self.settings.clock}" is unusable: {reason}')
        return tick

    def _doubt_clock(self, fault: str) -> None:
        if fault and fault != self._clock_fault:
            log.warning("Plant %s: %s.", self.name, fault)
        self._clock_fault = fault

    def _hand_on(self, sample: Sample) -> None:
        self._latest[sample.tag] = sample
        try:
            self._listener.on_sample(sample)
        except Exception:  # the other values of the message must still arrive
            self._dropped += 1
            log.exception('Plant %s: a value of "%s" could not be taken in.', self.name, sample.tag)

    def _tag_status(self, tag: str) -> TagStatus:
        sample = self._latest[tag]
        reason = self._failures.get(tag) or (sample.fault if sample else "no value has arrived yet")
        if not self.connected:
            reason = "the link is down"
        value = sample.value if sample and not sample.fault else None
        return TagStatus(not reason, reason, value, sample.time if sample else None)

    def _up(self, session: Session) -> None:
        self.session, self._reason, self._since = session, "", time.time()
        self._connections += 1
        log.info("Plant %s: connected to %s.", self.name, self.settings.url)

    def _down(self, reason: str) -> None:
        if self.connected:
            self._since = time.time()
        if reason != self._reason:
            log.warning("Plant %s: %s. Trying again.", self.name, reason)
        self.session, self._reason, self._last_message = None, reason, None
        if isinstance(self._clock, WallClock):
            self._clock.vouch(None)
