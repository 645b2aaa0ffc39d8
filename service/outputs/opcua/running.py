"""Starts and stops whichever of the two OPC UA outputs are configured."""

import asyncio
import contextlib
from collections.abc import Collection

from service.deadlines import within
from service.live.site import Site
from service.outputs.opcua.sensor_view import SensorView
from service.outputs.opcua.server import ResultServer
from service.outputs.opcua.write_back import Writer

_SIGN_OFF_SECONDS = 2.0


class OpcUaResults:
    """Leave this before the links close, so that the plant can be told that the estimates have ended."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._writers: dict[str, tuple[Writer, contextlib.AsyncExitStack]] = {}
        self._server = contextlib.AsyncExitStack()
        self._views: dict[str, SensorView] = {}

    async def __aenter__(self) -> "OpcUaResults":
        try:
            await self.take(list(self._site.runners))
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._server.aclose()
        await self.release(list(self._writers))

    async def release(self, sensors: Collection[str]) -> None:
        """Stops their write-back. The plant is told that their values are bad until it starts again."""
        stopped = [self._writers.pop(name) for name in sensors if name in self._writers]
        for _, running in stopped:
            await running.aclose()
        sign_offs = (within(_SIGN_OFF_SECONDS, writer.sign_off()) for writer, _ in stopped)
        await asyncio.gather(*sign_offs, return_exceptions=True)

    async def take(self, sensors: Collection[str]) -> None:
        """Publishes the new runners of `sensors`. The server is rebuilt only if its nodes must change."""
        site = self._site
        for name in sensors:
            if site.runners[name].plan.settings.write_back:
                writer, running = self._writers[name] = Writer(site, name), contextlib.AsyncExitStack()
                await running.enter_async_context(site.supervisor.running("write_back", name, writer.run))
        # The server comes second, since it takes seconds to build.
        if not (settings := site.configuration.settings.opcua_server):
            return
        if self._views.keys() == site.runners.keys() and all(
            self._views[name].follow_new_runner() for name in sensors
        ):
            return
        await self._server.aclose()
        self._views = (await self._server.enter_async_context(ResultServer(site, settings))).views
        for name, view in self._views.items():
            await self._server.enter_async_context(site.supervisor.running("opcua_server", name, view.run))
