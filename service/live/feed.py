"""Carries one plant's values to its sensors, and after each connection closes the gap from its history."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Sequence

from service.config.plan import SensorPlan
from service.deadlines import within
from service.live.frame_builder import FrameBuilder, GapData
from service.live.recent import RecentSamples
from service.live.runner import Runner
from service.sources.source import Demand, Listener, Sample, Source
from service.times import span

_POLL_SECONDS = 0.05
_WORK_SECONDS, _PAUSE_SECONDS = 0.02, 0.002
# New frames wait while the history is read, so there are limits to how much and how long.
_HISTORY_SECONDS, _HISTORY_READINGS = 30.0, 250_000

log = logging.getLogger(__name__)


class Feed:
    """`backfill` is how much of a gap may be filled. `exact` says that all timestamps are to be believed."""

    def __init__(
        self,
        name: str,
        runners: Sequence[Runner],
        connect: Callable[[Demand, Listener], Source],
        backfill: float,
        exact: bool,
    ) -> None:
        self.name, self._exact = name, exact
        self._index({one.plan.name: FrameBuilder(one, name, exact) for one in runners})
        interval = min((builder.interval for builder in self._builders), default=1.0)
        named = {each.tag for one in runners for each in one.plan.online if each.tag and each.labels}
        self._demand = [*{**self._online, **self._assays}], named, interval
        self.link = connect(Demand(*self._demand), self)
        self._reach = min(backfill, _HISTORY_READINGS * interval / max(1, len(self._online)))
        self._recent, self._released, self._catching_up = RecentSamples(), False, asyncio.Lock()
        self._connection: object = None  # the connection that was last noticed
        self._live = False
        self._reported: object = None
        # What arrives between connecting and having caught up.
        self._held: list[Sample] = []
        self._held_beats: list[float] = []

    def serves(self, plan: SensorPlan) -> bool:
        """Whether the link delivers all that this sensor needs."""
        tags, named, interval = self._demand
        own = {each.tag for each in plan.online if each.labels}
        return {*plan.tags} <= {*tags} and own == named & {*plan.tags} and plan.settings.interval >= interval

    async def release(self, sensor: str) -> None:
        """What comes from now on is kept for it, until `settle`."""
        self._released = True
        async with self._catching_up:
            self._index({name: each for name, each in self.builders.items() if name != sensor})

    async def take(self, runner: Runner) -> None:
        builder = FrameBuilder(runner, self.name, self._exact)
        async with self._catching_up:
            self._notice_connection()
            self._index({**self.builders, runner.plan.name: builder})
            if self._live:
                builder.resume(self._recent.gap(builder.assays, bool(self.link.clock_tag)))

    def settle(self) -> None:
        """All that were released have been taken again, here or elsewhere, or are gone."""
        self._released = False

    def _index(self, builders: dict[str, FrameBuilder]) -> None:
        self.builders, self._builders = builders, list(builders.values())
        self._slowest = max((each.interval for each in self._builders), default=0.0)
        self._online: dict[str, list[FrameBuilder]] = defaultdict(list)
        self._assays: dict[str, list[FrameBuilder]] = defaultdict(list)
        for builder in self._builders:
            for tag in builder.signals:
                self._online[tag].append(builder)
            for tag in builder.assays:
                self._assays[tag].append(builder)

    def on_sample(self, sample: Sample) -> None:
        self._notice_connection()
        # While a simulator goes over old ground again, its results are not of the run that we followed.
        if sample.tag not in self._online and self.link.clock_tag and self.link.behind:
            return
        self._recent.samples.append(sample)
        if self._live:
            self._put(sample)
        else:
            self._held.append(sample)

    def on_beat(self, time: float) -> None:
        self._notice_connection()
        self._recent.beats.append(time)
        if not self._live:
            self._held_beats.append(time)
            return
        for builder in self._builders:
            builder.beat(time)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.link.run())
            while True:
                await asyncio.sleep(_POLL_SECONDS)
                self._notice_connection()
                self._report_link()
                if self._connection and not self._live and self._held_beats and self._builders:
                    async with self._catching_up:
                        await self._catch_up()
                # Only the wall clock goes on while the link is down.
                on_wall_clock = not (self._connection or self.link.clock_tag)
                watermark = self.link.watermark() if self._live or on_wall_clock else None
                if watermark is not None:
                    await self._advance(watermark)
                    if not self._released:
                        self._recent.forget(watermark - 2 * self._slowest)

    async def _advance(self, watermark: float) -> None:
        """Cutting hundreds of frames takes long, so requests are served in between."""
        async with self._catching_up:
            pause = time.monotonic() + _WORK_SECONDS
            for builder in self._builders:
                builder.advance(watermark)
                if time.monotonic() > pause:
                    await asyncio.sleep(_PAUSE_SECONDS)
                    pause = time.monotonic() + _WORK_SECONDS

    def _report_link(self) -> None:
        """Only after a change, since this runs many times a second for hundreds of sensors."""
        link = self.link
        known = self._live or bool(link.tried and link.reason)
        state = self._builders, known, link.reason, link.periods, link.degradation
        if state != self._reported:
            self._reported, now = state, link.now()
            for builder in self._builders:
                if known:
                    builder.report_link(link.reason, now)
                builder.follow_source(link.periods, link.degradation)

    def _put(self, sample: Sample) -> None:
        for builder in self._online.get(sample.tag, ()):
            builder.put(sample)
        for builder in self._assays.get(sample.tag, ()):
            builder.put_result(sample)

    def _notice_connection(self) -> None:
        if self.link.connection is self._connection:
            return
        if self._connection:
            # A lab result is not sent again once another has followed it.
            self._held, self._held_beats = [one for one in self._held if one.tag not in self._online], []
        if self._live:
            for builder in self._builders:
                builder.interrupt()
        self._connection, self._live = self.link.connection, False

    async def _catch_up(self) -> None:
        connection, end = self._connection, self._held_beats[0]
        try:
            history, results = await self._read_history(end)
        except ConnectionError as error:
            if self.link.connection is not connection:
                return  # the gap stays open until the next connection
            log.warning(
                "Plant %s: the gap stays unfilled, as reading its history failed: %s.", self.name, error
            )
            history, results = [], []
        if self.link.connection is not connection:
            return
        held = list(self._held)
        reach, on_tick = self._reach if history else 0.0, bool(self.link.clock_tag)
        gap = await asyncio.to_thread(GapData.of, history, held, results, end, reach, on_tick)
        for builder in self._builders:
            await asyncio.to_thread(builder.resume, gap)
        taken = set(map(id, held))
        self._held = [sample for sample in self._held if id(sample) not in taken]
        self._notice_connection()
        if self._connection is not connection:
            for builder in self._builders:
                builder.interrupt()
            return
        self._live = True
        for sample in self._held:
            self._put(sample)
        for beat in self._held_beats[1:]:
            self.on_beat(beat)
        self._held, self._held_beats = [], []

    async def _read_history(self, end: float) -> tuple[list[Sample], list[Sample]]:
        """What the sensors have missed: the values of their online tags, and lab results."""
        earliest = min(builder.complete_until for builder in self._builders)
        if not (self._reach and earliest < end):
            return [], []
        start, began = max(earliest, end - self._reach), time.monotonic()
        clock = [self.link.clock_tag] if self.link.clock_tag else []
        # Results are filed under the time of their sample, which may be long before the gap.
        lab_start = start - max(builder.max_lab_delay for builder in self._builders)
        try:
            results = await within(_HISTORY_SECONDS, self.link.history(self._assays, lab_start, end))
            left = began + _HISTORY_SECONDS - time.monotonic()
            earlier = await within(left, self._analysed_before(start, lab_start))
            left = began + _HISTORY_SECONDS - time.monotonic()
            history = await within(left, self.link.history([*self._online, *clock], start, end))
        except TimeoutError:
            raise ConnectionError(f"it took over {_HISTORY_SECONDS:g} s; shorten `backfill`") from None
        history = [] if self.link.no_data_until > start else self._covering(history or [], start, end)
        if not history:
            log.info("Plant %s: it has no history to fill the gap of %s.", self.name, span(end - earliest))
            return [], results or []
        lacking = sorted(self._online.keys() - {sample.tag for sample in history})
        log.info(
            "Plant %s: filling %s of a gap of %s from its history (%d values, read in %.1f s).%s",
            self.name,
            span(end - start),
            span(end - earliest),
            len(history),
            time.monotonic() - began,
            f" It has none for {', '.join(lacking[:5])}{' and others' * (len(lacking) > 5)}." * bool(lacking),
        )
        return [*earlier, *history], results or []

    def _covering(self, history: list[Sample], start: float, end: float) -> list[Sample]:
        """Without the tags that changed in the gap, but whose history has only the value from before."""
        recorded = {sample.tag for sample in history if sample.time > start}
        before = {sample.tag: sample.value for sample in history}
        changed = {
            one.tag for one in self._held if start < one.time <= end and one.value != before.get(one.tag)
        }
        return [one for one in history if one.tag in recorded or one.tag not in changed] if recorded else []

    async def _analysed_before(self, start: float, earliest: float) -> list[Sample]:
        """An analyser's results that came in the gap may be filed before it."""
        known = [pair for builder in self._builders for pair in builder.analysed_until.items()]
        since = max(earliest, min((moment for _, moment in known), default=start))
        found = await self.link.history({tag for tag, _ in known}, since, start) if since < start else None
        return found or []
