"""Carries one plant's values through the samplers of its sensors to their runners."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from service.config.plants import PlantSettings
from service.live.runner import Runner
from service.sampling import Sampler
from service.sensing.entries import LinkChange
from service.sensing.laboratory import lab_result
from service.sources.opcua import Link, Sample
from service.store.journal import Request
from service.times import iso

_POLL_SECONDS = 0.05


class Feed:
    def __init__(self, name: str, settings: PlantSettings, runners: Sequence[Runner], folder: Path) -> None:
        self.name = name
        self._samplers = {runner: Sampler(runner.plan) for runner in runners}
        self._online: dict[str, list[tuple[Sampler, str]]] = defaultdict(list)
        self._assays: dict[str, list[tuple[Runner, str]]] = defaultdict(list)
        for runner, sampler in self._samplers.items():
            for signal in runner.plan.online:
                self._online[signal.tag or ""].append((sampler, signal.name))
            for signal in runner.plan.assays.values():
                if signal.tag:
                    self._assays[signal.tag].append((runner, signal.name))
        interval = min(runner.plan.settings.interval for runner in runners)
        self.link = Link(name, settings, {**self._online, **self._assays}, self, folder, interval)
        self._not_before: dict[str, float] = {}
        self._started = self._up = False

    def on_sample(self, sample: Sample) -> None:
        # A value that is sent again keeps its old stamp, but must follow the outage that it ends.
        time = self._not_before[sample.tag] = max(sample.time, self._not_before.get(sample.tag, -math.inf))
        for sampler, name in self._online.get(sample.tag, ()):
            sampler.put(time, {name: sample.value}, sample.fault)
        if math.isfinite(sample.value):
            for runner, name in self._assays.get(sample.tag, ()):
                result_id = f"{name}@{iso(sample.stamp or sample.time)}"
                result = lab_result(
                    runner.plan, result_id, sample.time, sample.reported, {name: sample.value}
                )
                self._samplers[runner].put_lab(result)

    def on_beat(self, time: float) -> None:
        if not self._started:
            self._started = True
            self._begin(time if self.link.settings.clock else math.ceil(time))
        for sampler in self._samplers.values():
            sampler.beat(time)

    def _begin(self, time: float) -> None:
        for runner, sampler in self._samplers.items():
            if math.isfinite(runner.time):
                # The grid goes on from where it stopped.
                sampler.begin(runner.time)
                sampler.begin(sampler.grid_time(max(time, runner.time + runner.plan.settings.interval)))
            else:
                sampler.begin(time)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.link.run())
            while True:
                await asyncio.sleep(_POLL_SECONDS)
                if (watermark := self.link.watermark()) is not None:
                    self._notice_link(watermark)
                    for runner, sampler in self._samplers.items():
                        for entry in sampler.entries(watermark):
                            runner.submit(Request(entry))

    def _notice_link(self, watermark: float) -> None:
        if self._up == self.link.connected:
            return
        self._up, now = self.link.connected, self.link.now() or watermark
        for runner in self._samplers:
            runner.submit(Request(LinkChange(now, self.name, "" if self._up else self.link.reason)))
        if not self._up:
            for tag in self._online:
                self.on_sample(Sample(tag, now, math.nan, now, "the link to the plant is down"))
