"""A heated tank on a node-opcua server, and a configuration that watches it."""

import contextlib
import json

from service.config.loading import load_configuration
from service.serving import serving
from tests.support.node import tag

MODEL = """
import math

from plant_models import Model, Output, Variable

model = Model(
    name="tank",
    time_unit="s",
    states={
        "T": Variable(300.0, "K", "Contents", bounds=(250, 500)),
        "wall": Variable(300.0, "K", "Wall", bounds=(250, math.inf)),
    },
    inputs={"power": Variable(1.0, "kW", bounds=(0, 100))},
    outputs={"lag": Output(lambda v: v.wall - v.T, "K")},
    rates=lambda v: {"T": 0.1 * (v.wall - v.T), "wall": 0.2 * v.power - 0.05 * (v.wall - 300)},
)
"""

CONFIG = """
[http]
listen = "127.0.0.1:0"

[plants.dcs]
url = "{url}"
{plant}

[sensors.tank]
model = "tank.py:model"
interval = "{interval}"
max_lab_delay = "10 min"
inputs.power = {{ tag = {power} }}
measurements.T = {{ tag = {T}, std = 0.5 }}
lab.wall = {{ tag = {wall}, std = 0.1 }}
states.T = {{ std = 1, drift = 60 }}
states.wall = {{ std = 1, drift = 60 }}
{more}
"""
BRIEF_LATENCY = 'latency = "0.1 s"'  # each step of a test waits for it


def add_tank(plant, name, *, history=True, source=None):
    stamp = {} if source is None else {"source": source}
    plant.add(tag=f"{name}.power", value=2, history=history, **stamp)
    plant.add(tag=f"{name}.T", value=300, history=history, **stamp)
    plant.add(tag=f"{name}.wall", value="NaN", history=history, **stamp)


def configure(folder, url, name, *, interval="0.2 s", plant=BRIEF_LATENCY, more=""):
    folder.mkdir(exist_ok=True)
    tags = {variable: json.dumps(tag(f"{name}.{variable}")) for variable in ("power", "T", "wall")}
    (folder / "tank.py").write_text(MODEL)
    path = folder / "config.toml"
    path.write_text(CONFIG.format(url=url, interval=interval, plant=plant, more=more, **tags))
    return path


@contextlib.asynccontextmanager
async def served(path):
    async with serving(load_configuration(path)) as (site, _):
        yield site


def rows(site, view):
    return [row for _, row in site.store.history.read("tank", view, limit=100_000)]
