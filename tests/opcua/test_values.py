"""Timestamps, clocks, tags and settings: the parts of the link that need no server."""

import uuid
from datetime import UTC, datetime

import pytest
from asyncua import ua
from hypothesis import given, settings
from hypothesis import strategies as st

from plant_models.tables import SettingsError, validate
from service.config.opcua_server import OpcUaServerSettings
from service.config.plants import PlantSettings, WriteBack, parse_tag, tag_identifier
from service.config.secrets import read_secret
from service.errors import UserError
from service.sources.opcua.clocks import TagClock, WallClock
from service.sources.opcua.values import to_sample

URL = "opc.tcp://127.0.0.1:4840"
NOW = 1_800_000_000.0
UNSET = datetime(1601, 1, 1, tzinfo=UTC)


def stamped(source, server):
    def moment(ago):
        return datetime.fromtimestamp(NOW - ago, UTC) if isinstance(ago, int | float) else ago

    return ua.DataValue(ua.Variant(1.0), SourceTimestamp=moment(source), ServerTimestamp=moment(server))


@pytest.mark.parametrize(
    ("policy", "source", "server", "time", "reported"),
    [
        ("source", 7200, 3, 7200, 3),
        ("source", None, 3, 3, 3),
        ("source", UNSET, 3, 3, 3),
        ("source", NOW - 60, 3, 3, 3),  # a controller that woke up in 1970
        ("source", -3600, 3, 3, 3),
        ("source", -0.5, -0.5, 0, 0),
        ("source", None, None, 0, 0),
        ("source", UNSET, -3600, 0, 0),
        ("source", 5, 7200, 5, 0),
        ("server", 7200, 3, 3, 3),
        ("arrival", 7200, 3, 0, 0),
    ],
)
def test_time_falls_back_from_source_to_server_to_arrival(policy, source, server, time, reported):
    sample = to_sample("t", stamped(source, server), PlantSettings(url=URL, timestamps=policy), NOW, slack=1)
    assert (NOW - sample.time, NOW - sample.reported) == (time, reported)


def test_a_server_clock_that_is_off_is_corrected_but_the_stamp_is_kept():
    clock = WallClock(0.5)
    clock.compare(599.9, 600.1)
    sample = to_sample("t", stamped(-598, -599), PlantSettings(url=URL), NOW, clock.shift, 1)
    assert (sample.time, sample.reported, sample.stamp) == (NOW - 2, NOW - 1, NOW + 598)


def test_the_correction_ignores_jitter_and_slow_answers_but_follows_a_step():
    clock = WallClock(0.5)
    shifts = []
    for bounds in [(-0.9, -0.8), (60, 60), (60.4, 60.5), (50, 58), (-3540, -3540), (0.1, 0.2)]:
        clock.compare(*bounds)
        shifts.append(clock.shift)
    assert shifts == [0, 60, 60, 60, -3540, 0]


def test_a_watermark_does_not_follow_a_clock_backwards():
    clock = TagClock(0.0)
    assert clock.watermark() is None
    for tick in (100, 200, 50):
        clock.tick(tick)
    assert (clock.now(), clock.watermark()) == (50, 200)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 65535), st.text(min_size=1))
def test_a_string_identifier_may_hold_anything(index, identifier):
    assert parse_tag(f"ns={index};s={identifier}") == (index, identifier)
    assert parse_tag(f"nsu=http://acme/a;s={identifier}") == ("http://acme/a", identifier)
    assert tag_identifier(f"nsu=urn:a;s={identifier}") == identifier


def test_the_other_kinds_of_identifier():
    assert parse_tag("i=2258") == (0, 2258)
    assert parse_tag("ns=1;b=YWI=") == (1, b"ab")
    assert parse_tag(f"ns=1;g={uuid.UUID(int=5)}") == (1, uuid.UUID(int=5))


@pytest.mark.parametrize(
    "text", ["R101.TI101", "ns=2;s=", "ns=70000;i=1", "ns=2;i=-1", "ns=2;g=1", "nsu=;s=a"]
)
def test_what_is_no_node_id(text):
    with pytest.raises(ValueError, match="not an OPC UA node id"):
        parse_tag(text)


SECURE = {"url": URL, "security": "Basic256Sha256"}
TAGS = {"quality": "ns=2;s=q", "heartbeat": "ns=2;s=h"}


@pytest.mark.parametrize(
    ("table", "given", "message"),
    [
        (PlantSettings, {"url": "http://dcs"}, "not an OPC UA address"),
        (PlantSettings, {"url": "opc.tcp://me:hunter2@dcs:4840"}, "password_env"),
        (PlantSettings, {"url": URL, "password": "hunter2"}, "unknown key"),
        (PlantSettings, {"url": URL, "timeout": "1 s"}, "out of range"),
        (PlantSettings, {"url": URL, "trust": "pki"}, "without security"),
        (PlantSettings, {"url": URL, "user": "me", "password_env": "P"}, "read on the network"),
        (PlantSettings, SECURE, "which server to believe"),
        (PlantSettings, SECURE | {"server_fingerprint": "abc"}, "not a fingerprint"),
        (PlantSettings, SECURE | {"trust": "pki", "user": "me"}, "Set both"),
        (WriteBack, TAGS | {"values": {}}, "is empty"),
        (WriteBack, TAGS | {"values": {"Mn": {"tag": "ns=2;s=q"}}}, "written twice"),
        (OpcUaServerSettings, {"listen": "opc.tcp://0.0.0.0:4841"}, "anyone who can reach"),
        (OpcUaServerSettings, {"security": ["Basic256Sha256"]}, "which clients to admit"),
        (OpcUaServerSettings, {"security": ["None", "Basic256Sha256"]}, "bypass"),
        (OpcUaServerSettings, {"users": {"me": {"password_env": "P"}}}, "need encryption"),
    ],
)
def test_mistakes_in_settings(table, given, message):
    with pytest.raises(SettingsError, match=message) as error:
        validate(table, given)
    assert "hunter2" not in str(error.value)


def test_secrets(tmp_path, monkeypatch):
    (tmp_path / "secret").write_bytes(b"from a file\r\n")
    monkeypatch.setenv("SECRET", "from the environment")
    assert read_secret("a.password", None, "secret", tmp_path) == "from a file"
    assert read_secret("a.password", "SECRET", None, tmp_path) == "from the environment"
    assert read_secret("a.password", None, None, tmp_path) is None
    for variable, file in [("hunter2", None), (None, "absent"), ("SECRET", "secret")]:
        with pytest.raises(UserError, match=r"a\.password_") as error:
            read_secret("a.password", variable, file, tmp_path)
        assert "hunter2" not in str(error.value)
