"""The service in this process, on a real port and a real store, with frames handed to it."""

import asyncio
import contextlib
import math
import threading
from concurrent.futures import Future

import httpx
import numpy as np

from estimators import Frame
from service.config.loading import load_configuration
from service.live.site import Site
from service.outputs.rest.app import create_app
from service.outputs.rest.server import HttpServer
from service.sensing.entries import LinkChange
from service.store.journal import Request
from service.times import iso

START = 1735689600.0
SENSOR = "/api/v1/sensors/tank"

MODEL = """
from plant_models import Model, Output, Variable

model = Model(
    name="tank",
    states={"T": Variable(304.0, "K", "Contents"), "wall": Variable(304.0, "K", "Wall")},
    inputs={"power": Variable(1.0, "kW")},
    outputs={"lag": Output(lambda v: v.wall - v.T, "K")},
    rates=lambda v: {"T": 0.1 * (v.wall - v.T), "wall": 0.2 * v.power - 0.05 * (v.wall - 300)},
)
"""
TANK = """
[sensors.{name}]
model = "tank.py:model"
interval = "1 s"
inputs.power = {{ tag = "nsu=urn:polysense:simulator;s=power" }}
measurements.T = {{ tag = "nsu=urn:polysense:simulator;s=T", std = 0.5 }}
lab.wall = {{ std = 0.1 }}
states.T = {{ std = 1, drift = 6 }}
states.wall = {{ std = 1, drift = 6 }}
"""


def configure(folder, more="", *, http="", store="", sensors=("tank",), url="opc.tcp://127.0.0.1:0"):
    """`more` goes on from the last sensor's table."""
    folder.mkdir(exist_ok=True)
    (folder / "tank.py").write_text(MODEL)
    head = f'[http]\nlisten = "127.0.0.1:0"\n{http}\n[store]\n{store}\n[plants.dcs]\nurl = "{url}"\n'
    (folder / "config.toml").write_text(head + "".join(TANK.format(name=name) for name in sensors) + more)
    return folder / "config.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def frames(first, after, running=True):
    """The tank at rest, with a ripple in place of noise. Frame k is at START + k."""
    power = np.array([1.0])
    return [
        Frame(START + k, power, np.array([304 + 0.6 * math.sin(k * k), math.nan]), running=running)
        for k in range(first, after)
    ]


def link_change(second, fault="it is unplugged"):
    return LinkChange(START + second, "dcs", fault)


def lab(name, second, wall=304.1):
    return {"id": name, "sampled_at": iso(START + second), "values": {"wall": wall}}


@contextlib.contextmanager
def on_a_thread(context):
    """Enters an asynchronous context on an event loop of its own."""
    entered, leave = Future(), Future()

    async def run():
        try:
            async with context as value:
                entered.set_result(value)
                await asyncio.wrap_future(leave)
        except BaseException as error:
            if entered.done():
                raise
            entered.set_exception(error)

    thread = threading.Thread(target=asyncio.run, args=(run(),))
    thread.start()
    try:
        yield entered.result()
    finally:
        leave.set_result(None)
        thread.join()


class Served:
    """With no link running. The HTTP server starts when `http` is first used."""

    def __init__(self, config, only=(), **client):
        self.configuration, self._client, self._http = load_configuration(config).only(only), client, None
        self._stack = contextlib.ExitStack()

    def __enter__(self):
        self.site = Site(self.configuration)
        self._stack.callback(self.site.close)
        self.store, self.runner = self.site.store, next(iter(self.site.runners.values()))
        self.site.start()
        return self

    def __exit__(self, *_):
        self._stack.close()

    @property
    def http(self):
        if not self._http:
            settings, folder = self.configuration.settings.http, self.configuration.folder
            server = self._stack.enter_context(HttpServer(settings, folder))
            self._stack.enter_context(on_a_thread(server.running(create_app(self.site))))
            options = {"timeout": 60, "trust_env": False, "verify": False} | self._client
            self._http = self._stack.enter_context(httpx.Client(base_url=server.url, **options))
        return self._http

    def feed(self, *entries):
        for done in [self.runner.submit(Request(entry)) for entry in entries]:
            done.result(120)

    def numbers(self, view="revised"):
        """A line for each row of the history: its time, values and standard deviations."""
        rows = self.store.history.read(self.runner.plan.name, view, limit=10**6)
        return [(r.estimate.time, *r.estimate.value.tolist(), *r.estimate.std.tolist()) for _, r in rows]

    def crash_into(self, folder):
        """Copies the files as they are on disk, with no clean stop. Gives the copy's configuration."""
        self.store.recorder.settle()
        folder.mkdir()
        with self.store.database.writing():
            for file in self.configuration.folder.iterdir():
                # Windows cannot read the locked ones, and nothing needs them.
                if file.is_file() and not file.name.endswith((".lock", "-shm")):
                    (folder / file.name).write_bytes(file.read_bytes())
        return folder / self.configuration.path.name
