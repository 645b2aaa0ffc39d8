"""Write-back and our own server through a reload."""

import asyncio

import httpx
from asyncua import Client

from service.config.loading import load_configuration
from service.serving import serving
from tests.opcua.test_write_back import Writes, write_back
from tests.support.node import free_port, tag, until
from tests.support.site import edit
from tests.support.tank import add_tank, configure


async def test_write_back_and_the_server_follow_a_sensor_that_is_reloaded(plant, tmp_path):
    writes = Writes(plant, "again", out="Double")
    more = write_back(
        "again", 'values.wall.tag = "@.out"', '[opcua_server]\nlisten = "opc.tcp://127.0.0.1:0"'
    )
    config, sessions = configure(tmp_path, plant.url, "again", more=more), len(plant.sessions())
    async with (
        serving(load_configuration(config)) as (site, url),
        httpx.AsyncClient(trust_env=False, timeout=90) as http,
    ):
        await until(lambda: len(writes.values("beat")) > 3)
        for file, old, new in (
            (config, '.out"', '.out"\nvalues.wall.unit = "degC"'),
            (config.with_name("tank.py"), '"lag"', '"delay"'),
        ):
            edit(file, old, new)
            assert (await http.post(f"{url}/api/v1/reload")).json()["changed"].keys() == {"tank"}
            beats = len(writes.values("beat"))
            await until(lambda beats=beats: len(writes.values("beat")) > beats + 3)
            assert writes.values("out")[-1] < 100 and writes.values("quality")[-1] > 0
        assert len(plant.sessions()) <= sessions + 1 and not any(site.supervisor.restarts.values())


async def test_a_sensor_that_starts_afresh_leaves_no_old_number_or_alarm_on_our_server(plant, tmp_path):
    async def shown(path, wanted):
        node = client.get_node(f"ns=2;s=tank/{path}")
        async with asyncio.timeout(20):
            while (await node.read_data_value(raise_on_bad_status=False)).Value.Value != wanted:
                await asyncio.sleep(0.05)

    add_tank(plant, "afresh", history=False)
    plant.add(tag="afresh.on", value=1)
    listen = f"opc.tcp://127.0.0.1:{free_port()}"
    more = f"""fresh_start = "first"
running.tag = "{tag("afresh.on")}"
alarms.limits.T = {{ high = 260 }}
[opcua_server]
listen = "{listen}"
"""
    config = configure(tmp_path, plant.url, "afresh", more=more)
    async with (
        serving(load_configuration(config)) as (_, url),
        httpx.AsyncClient(trust_env=False, timeout=90) as http,
        Client(listen) as client,
    ):
        await shown("alarms/limit", True)
        edit(config, '"first"', '"second"')
        edit(config, 'afresh.on"', 'afresh.on"\nrunning.above = 2')
        assert (await http.post(f"{url}/api/v1/reload")).json()["changed"].keys() == {"tank"}
        await shown("quality", 0)
        await shown("estimates/T", None)
        await shown("alarms/limit", False)
