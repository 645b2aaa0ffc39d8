"""The OPC UA server through a real client. A server is slow to build, so each test uses one fully."""

import asyncio
import dataclasses
import math
import socket
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Client, ua

from simulator import PlantServer, Recording, ScenarioError, record

ANY_PORT = "opc.tcp://127.0.0.1:0"
START = datetime(2030, 1, 1, tzinfo=UTC)


def at(seconds):
    return START + timedelta(seconds=seconds)


async def tag(client, identifier):
    return client.get_node(ua.NodeId(identifier, await client.get_namespace_index("urn:polysense:simulator")))


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


def stamped(values):
    return [((value.SourceTimestamp - START).total_seconds(), value.Value.Value) for value in values]


class Listener:
    def __init__(self):
        self.values = {}

    def datachange_notification(self, node, _, data):
        self.values.setdefault(node.nodeid.Identifier, []).append(data.monitored_item.Value)


def test_a_subscriber_gets_a_scenario_and_may_write_only_the_targets(tank):
    scenario = tank("""measurements = { T = { tag = "TI", unit = "degC" }, age.tag = "AGE" }
        lab = { first = "2 s", every = "60 s", delay = "3 s", assays.age.tag = "LAB" }
        faults = [{ kind = "bad", variable = "age", at = "4 s", lasts = "1 s" },
                  { kind = "refuse_timestamps", at = "20 s" }]""")

    async def session():
        recording, listener = dataclasses.replace(record(scenario), start=START), Listener()
        async with PlantServer(recording, ANY_PORT, 200, True) as server, Client(server.url) as client:
            playing = asyncio.create_task(server.play())
            thermometer, target = await tag(client, "TI"), await tag(client, "R101.SOFT.Float")
            assert await thermometer.read_value() == 26.85
            unit = await (await thermometer.get_child("0:EngineeringUnits")).read_value()
            assert (unit.DisplayName.Text, unit.UnitId) == ("degC", 4408652)
            with pytest.raises(ua.uaerrors.BadWaitingForInitialData):
                await (await tag(client, "LAB")).read_value()
            with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                await thermometer.write_value(0.0)
            with pytest.raises(ua.uaerrors.BadTypeMismatch):
                await target.write_value(1.5)
            await target.write_value(1.5, ua.VariantType.Float)
            assert server.time == 0

            subscription = await client.create_subscription(20, listener)
            watched = [await tag(client, name) for name in ("AGE", "LAB", "Plant.Clock")]
            await subscription.subscribe_data_change(watched, queuesize=100)
            await playing
            await until(
                lambda: [len(listener.values.get(name, ())) for name in ("AGE", "Plant.Clock")] == [21, 21]
            )
            assert stamped(listener.values["AGE"]) == [(t, None if t == 4 else t) for t in range(21)]
            assert listener.values["AGE"][4].StatusCode.is_bad()
            assert stamped(listener.values["Plant.Clock"]) == [(t, at(t)) for t in range(21)]
            result = listener.values["LAB"][-1]
            assert (result.Value.Value, result.SourceTimestamp, result.ServerTimestamp) == (2, at(2), at(5))

            with pytest.raises(ua.uaerrors.BadWriteNotSupported):
                await target.write_value(2.5, ua.VariantType.Float)
            assert await target.read_value() == 1.5
            for name, kind in scenario.file.server.targets.items():
                node = await tag(client, name)
                await node.write_value(ua.DataValue(ua.Variant(3, ua.VariantType[kind]), StatusCode=None))
                assert await node.read_value() == 3

            admin = Client(server.url)
            admin.set_user("admin")
            admin.set_password("anything")
            with pytest.raises(ua.UaStatusCodeError):
                async with admin:
                    await (await tag(admin, "TI")).write_value(0.0)

    asyncio.run(session())


def test_a_dropout_closes_the_port_and_history_keeps_what_was_missed():
    def rows():
        yield from ((0.0, {"A": 0.0}), (1.0, {"A": 1.0}))
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(address, timeout=10)
        yield from ((float(t), {"A": math.nan if t == 2400 else t}) for t in range(2, 2500))

    lab = [(20.0, 30.0, {"L": 2.0}), (10.0, 40.0, {"L": 1.0})]
    recording = Recording({"A": ""}, {"L": ""}, rows(), lab, START, history=2200)
    recording = dataclasses.replace(recording, server_faults=lambda t: ["dropout"] * (1 <= t < 2000))
    address = None

    async def session():
        nonlocal address
        async with PlantServer(recording, ANY_PORT, math.inf) as server:
            address = "127.0.0.1", int(server.url.rpartition(":")[2])
            cut_off = Client(server.url)
            await cut_off.connect()
            await server.play()
            with pytest.raises((ConnectionError, ua.UaError)):
                await tag(cut_off, "A")
            await cut_off.disconnect()

            async with Client(server.url) as client:
                node = await tag(client, "A")
                assert (await node.read_attribute(ua.AttributeIds.Historizing)).Value.Value
                kept = [(t, None if t == 2400 else t) for t in range(300, 2500)]
                assert stamped(await node.read_raw_history(at(0), at(3000))) == kept
                assert stamped(await node.read_raw_history(at(3000), at(0))) == kept[::-1]
                assert stamped(await node.read_raw_history(None, at(1500))) == kept[1200::-1]
                assert stamped(await node.read_raw_history(at(300), None, 2)) == kept[:2]
                window = at(300.5), at(302.5)
                assert stamped(await node.read_raw_history(*window)) == kept[:4]
                assert stamped(await node.read_raw_history(*window, return_bounds=False)) == kept[1:3]
                results = await (await tag(client, "L")).read_raw_history(at(0), at(100))
                assert stamped(results) == [(10, 1), (20, 2)] and results[0].ServerTimestamp == at(40)
                with pytest.raises(ua.uaerrors.BadHistoryOperationUnsupported):
                    await (await tag(client, "R101.SOFT.Float")).read_raw_history(at(0), at(1))

    asyncio.run(session())


def test_a_port_in_use_is_an_os_error_without_a_logged_traceback(caplog):
    async def start(url):
        async with PlantServer(Recording({"A": ""}, {}, [(0.0, {"A": 1.0})], []), url, 1):
            pass

    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(OSError):
        asyncio.run(start(f"opc.tcp://127.0.0.1:{taken.getsockname()[1]}"))
    assert "Traceback" not in caplog.text


@pytest.mark.parametrize(
    ("changed", "url", "speed", "message"),
    [
        ({}, "127.0.0.1:4840", 1, "not an OPC UA address"),
        ({}, "opc.tcp://:4840", 1, "not an OPC UA address"),
        ({}, "opc.tcp://127.0.0.1:99999", 1, "not an OPC UA address"),
        ({}, ANY_PORT, 0, "not positive"),
        ({}, ANY_PORT, math.nan, "not positive"),
        ({"lab_tags": {"A": ""}}, ANY_PORT, 1, "already taken"),
        ({"targets": {"B": "float"}}, ANY_PORT, 1, 'Did you mean "Float"'),
        ({"start": START.replace(tzinfo=None)}, ANY_PORT, 1, "no time zone"),
    ],
)
def test_mistakes_are_refused_before_anything_listens(changed, url, speed, message):
    with pytest.raises(ScenarioError, match=message):
        PlantServer(dataclasses.replace(Recording({"A": ""}, {}, [], []), **changed), url, speed)
