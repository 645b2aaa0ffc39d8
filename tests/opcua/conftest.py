import asyncio
import inspect

import pytest

from tests.support.node import NodePlant


def pytest_pyfunc_call(pyfuncitem):
    """Runs the `async def` tests of this folder."""
    if inspect.iscoroutinefunction(test := pyfuncitem.obj):
        asyncio.run(test(**{name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}))
        return True


@pytest.fixture(scope="session")
def plant():
    """A server for all to share, with small operation limits. Each test adds tags of its own."""
    server = NodePlant()
    server.certificate = server.start(limit=10)
    yield server
    server.stop()
