"""Keeps a site's feeds running, and moves sensors between them at a reload."""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Sequence

from service.config.loading import Configuration
from service.live.feed import Feed
from service.live.runner import Runner
from service.live.site import Site, open_feed


class RunningFeeds:
    """A changed sensor joins a feed that has all its tags, or else a new one. No session is ever remade."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._running: dict[Feed, contextlib.AsyncExitStack] = {}

    async def __aenter__(self) -> "RunningFeeds":
        await self._follow_site()
        return self

    async def __aexit__(self, *_: object) -> None:
        for running in reversed(self._running.values()):
            await running.aclose()

    def check(self, configuration: Configuration, sensors: Collection[str]) -> None:
        """Raises what opening a new plant's link would, as for a missing certificate."""
        plants = {configuration.plant_of(configuration.sensors[name]) for name in sensors}
        for plant in plants - self._site.feeds.keys():
            open_feed(configuration, plant, [])

    async def release(self, sensors: Collection[str]) -> None:
        for name in sensors:
            await self._site.feed_of(name).release(name)

    async def take(self, runners: Sequence[Runner]) -> None:
        """Gives a feed to each of these runners, which have not started. Stops the unused feeds."""
        site, unserved = self._site, defaultdict(list)
        for runner in runners:
            plant = site.configuration.plant_of(runner.plan)
            fitting = (each for each in self._running if each.name == plant and each.serves(runner.plan))
            if feed := next(fitting, None):
                await feed.take(runner)
                site.attach(feed, [runner])
            else:
                unserved[plant].append(runner)
        for plant, own in unserved.items():
            site.attach(open_feed(site.configuration, plant, own), own)
        for each in self._running:
            each.settle()
        await self._follow_site()

    async def _follow_site(self) -> None:
        """Starts and stops feeds, so that those of the site's sensors run."""
        wanted = dict.fromkeys(map(self._site.feed_of, self._site.runners))
        for feed in self._running.keys() - wanted.keys():
            await self._running.pop(feed).aclose()
        for feed in wanted:
            if feed not in self._running:
                running = self._running[feed] = contextlib.AsyncExitStack()
                await running.enter_async_context(self._site.supervisor.running("feed", feed.name, feed.run))
