"""The sensors of one configuration, with their store and their plants. Outputs see only this."""

import time
from collections import defaultdict

from service.config.loading import Configuration
from service.live.feed import Feed
from service.live.narration import introduce, narrate
from service.live.runner import Runner
from service.sensing.updates import Row
from service.sources.opcua import Link
from service.store import Store
from service.times import span

_STOP_SECONDS = 5.0
# An estimate is out of date after this many intervals, plus the seconds that delivery may take.
_FRESH_INTERVALS, _FRESH_SECONDS = 3, 5.0


class Site:
    """Building one reads the store and may compile models, so do it off the event loop."""

    def __init__(self, configuration: Configuration) -> None:
        self.configuration = configuration
        settings, folder = configuration.settings, configuration.folder
        self._plant_of = {name: configuration.plant_of(plan) for name, plan in configuration.sensors.items()}
        self.store = Store(folder / settings.store.path)
        self.runners: dict[str, Runner] = {}
        by_plant: dict[str, list[Runner]] = defaultdict(list)
        try:
            for name, plan in configuration.sensors.items():
                introduce(plan)
                runner = self.runners[name] = Runner(plan, self.store)
                runner.observers.append(narrate)
                by_plant[self._plant_of[name]].append(runner)
            self.feeds = {
                plant: Feed(plant, settings.plants[plant], runners, folder)
                for plant, runners in by_plant.items()
            }
        except BaseException:
            self.store.close()
            raise

    def start(self) -> None:
        for runner in self.runners.values():
            runner.start()

    def close(self) -> None:
        for runner in self.runners.values():
            runner.stop()
        deadline = time.monotonic() + _STOP_SECONDS
        for runner in self.runners.values():
            runner.join(max(0.0, deadline - time.monotonic()))
        self.store.close()

    def link(self, sensor: str) -> Link:
        return self.feeds[self._plant_of[sensor]].link

    def now(self, sensor: str) -> float | None:
        """The time at the sensor's plant, if that is known."""
        return self.link(sensor).now()

    def current(self, sensor: str) -> Row | None:
        """The sensor's latest estimate, with a quality that also tells whether it is still of now."""
        runner = self.runners[sensor]
        if (row := runner.current) and (reason := self._out_of_date(runner, row)):
            return row._replace(quality="bad", reasons=(reason, *row.reasons))
        return row

    def why_no_estimate(self, sensor: str) -> str:
        runner, link = self.runners[sensor], self.link(sensor)
        if not link.connected:
            return f"No estimate yet. The link to {link.name} is down: {link.reason}."
        if runner.failure:
            return f"No estimate yet. The sensor has stopped working: {runner.failure}."
        awaited = ["a batch to begin"] * bool(runner.plan.batch) + sorted(runner.plan.setup.sources)
        return f"No estimate yet. Waiting for {' and '.join(awaited) or 'the first frame'}."

    def _out_of_date(self, runner: Runner, row: Row) -> str:
        link, interval = self.link(runner.plan.name), runner.plan.settings.interval
        if runner.failure:
            return f"The sensor has stopped working: {runner.failure}."
        if runner.plan.batch and runner.time > row.estimate.time:
            return "No batch is running. These are the values at the end of the last one."
        watermark = link.watermark()
        if watermark is None or (link.settings.clock and not link.connected):
            return f"The plant's time is not known, so this may be old: {link.reason or 'no clock yet'}."
        age = watermark - row.estimate.time
        if age > _FRESH_INTERVALS * interval + _FRESH_SECONDS:
            return f"This estimate is {span(age)} old."
        if age < -_FRESH_INTERVALS * interval - _FRESH_SECONDS:
            return (
                f"The plant's clock is {span(-age)} behind this estimate. Estimates go on when it catches up."
            )
        return ""
