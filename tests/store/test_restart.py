"""Going on after a stop, a crash, a change of settings, an upgrade and an exception."""

import contextlib
import sqlite3

import pytest

from estimators.tracker import Tracker
from estimators.values import Fault
from service.config.loading import load_configuration
from service.errors import UserError
from service.live import backlog, recovery
from service.live.fingerprint import fingerprint
from service.live.frame_builder import FrameBuilder
from service.sensing.entries import Backfill
from service.sensing.laboratory import lab_result
from service.sensing.sensor import Sensor
from service.store.audit import Actor
from service.store.journal import Request
from tests.support.product import Running, wait_for
from tests.support.site import SENSOR, START, Served, configure, edit, frames, lab, link_change


def result(service, name, second):
    return lab_result(service.runner.plan, name, START + second, START + second, {"wall": 304.1})


def sql(config, statement):
    with contextlib.closing(sqlite3.connect(config.parent / "polysense.db")) as db, db:
        return db.execute(statement).fetchall()


def first_half(service):
    blind = [frame._replace(readings=frame.readings * float("nan")) for frame in frames(100, 110)]
    service.feed(*frames(0, 100), *blind, *frames(110, 300), result(service, "a", 250), link_change(299))
    service.feed(Backfill(tuple(frames(100, 110))), *frames(300, 330))


def second_half(service):
    service.feed(result(service, "b", 20), link_change(330, ""), *frames(330, 350))


@pytest.mark.parametrize("entries_between_snapshots", [40, 10**6])
def test_a_stop_or_crash_changes_no_number(tmp_path, monkeypatch, entries_between_snapshots):
    monkeypatch.setattr(recovery, "_MOST_ENTRIES", entries_between_snapshots)
    monkeypatch.setattr(recovery, "_LEAST_WORK_SECONDS", 10**6)
    with Served(configure(tmp_path / "unbroken")) as unbroken:
        first_half(unbroken)
        crashed = unbroken.crash_into(tmp_path / "crashed")
        second_half(unbroken)
        expected = unbroken.numbers("published"), unbroken.numbers(), unbroken.store.alarms.read()
    assert 0 < sql(crashed, "SELECT count(*) FROM journal")[0][0] < entries_between_snapshots
    with Served(stopped := configure(tmp_path / "stopped")) as service:
        first_half(service)
    assert sql(stopped, "SELECT count(*) FROM journal") == [(0,)]
    for config in crashed, stopped:
        with Served(config) as service:
            assert service.runner.current.estimate.time == START + 329
            second_half(service)
            assert (service.numbers("published"), service.numbers(), service.store.alarms.read()) == expected


def test_a_confirmed_result_that_never_reached_the_sensor_is_applied_after_a_crash(tmp_path):
    with Served(configure(tmp_path / "a")) as service:
        service.feed(*frames(0, 20))
        service.store.lab.receive("tank", [result(service, "a", 5)], Actor("test"))
        crashed = service.crash_into(tmp_path / "b")
    with Served(crashed) as service:
        wait_for(lambda: service.store.lab.find("tank", "a").status == "applied")
    assert sql(crashed, "SELECT * FROM inbox") == []


@pytest.mark.parametrize(
    ("file", "old", "new", "changes"),
    [
        ("tank.py", "0.2 * v.power", "0.21 * v.power", True),
        ("tank.py", "v.wall - v.T, ", "v.T - v.wall, ", True),
        ("tank.py", 'Variable(304.0, "K", "Wall")', 'Variable(305.0, "K", "Wall")', True),
        ("config.toml", "std = 0.5", "std = 0.6", True),
        ("config.toml", "std = 0.5", "std = 0.5, smallest_change = 3, high = 400", False),
        ("config.toml", "interval", "alarms.limits.T = { high = 400 }\ninterval", False),
        ("config.toml", "interval", "alarms.enabled = false\ninterval", True),
        ("config.toml", "drift = 6", "drift = 7", True),
        ("config.toml", '"1 s"', '"2 s"', True),
        ("config.toml", "interval", 'estimator = "ekf"\ninterval', True),
        ("tank.py", '"Contents"', '"What is in it"', False),
        ("tank.py", "model = Model", "# A comment.\nmodel = Model", False),
        ("config.toml", ";s=T", ";s=TI101", False),
        ("config.toml", "std = 0.5", 'std = 0.5, column = "Temp", unit = "degC"', False),
        ("config.toml", "interval", 'description = "A tank"\nmax_lab_delay = "1 h"\ninterval', False),
        ("config.toml", '"1 s"', '"1000 ms"\nestimator = { name = "ukf" }', False),
    ],
)
def test_the_fingerprint_covers_equations_and_tuning_alone(tmp_path, file, old, new, changes):
    one, other = configure(tmp_path / "one"), configure(tmp_path / "other")
    edit(other.with_name(file), old, new)
    before, after = (fingerprint(load_configuration(config).sensors["tank"]) for config in (one, other))
    assert (before != after) == changes


BREAKS = {
    "asked for": lambda config: edit(config, "interval", 'fresh_start = "new catalyst"\ninterval'),
    "snapshot": lambda config: sql(config, "UPDATE snapshots SET memory = substr(memory, 1, 99)"),
    "frames": lambda config: sql(config, "DELETE FROM snapshot_frames"),
    "journal": lambda config: sql(
        config, """INSERT INTO journal SELECT sensor, sequence + 1, '{"Gone":[]}' FROM snapshots"""
    ),
}


@pytest.mark.parametrize("change", BREAKS)
def test_a_fresh_start_keeps_history_and_leaves_nothing_hanging(tmp_path, caplog, change):
    with Served(config := configure(tmp_path)) as service:
        service.feed(
            *frames(0, 30), link_change(29), result(service, "early", 31), result(service, "late", 45)
        )
        before = service.numbers("published"), service.numbers()
        assert [record.status for record in service.store.lab.read("tank")] == ["pending", "pending"]
    BREAKS[change](config)
    with Served(config) as service:
        assert "starts afresh" in caplog.text
        assert service.runner.current is None
        service.feed(*frames(20, 30), *frames(40, 50))
        for view, rows in zip(("published", "revised"), before, strict=True):
            assert service.numbers(view)[:30] == rows
            assert [row[0] - START for row in service.numbers(view)[30:]] == list(range(40, 50))
        assert [alarm.cleared_at for alarm in service.store.alarms.read()] == [START + 29]
        assert [record.status for record in service.store.lab.read("tank")] == ["too_old", "applied"]


def test_a_release_that_computes_other_alarms_from_the_journal_leaves_none_stuck(tmp_path):
    with Served(configure(tmp_path / "a")) as service:
        service.feed(*frames(0, 5), link_change(4))
        crashed = service.crash_into(tmp_path / "b")
    sql(crashed, "DELETE FROM journal WHERE sequence = 6")
    with Served(crashed) as service:
        wait_for(lambda: not service.store.alarms.read(active=True))
        assert service.runner.current.estimate.time == START + 4


@pytest.mark.parametrize(("old", "new"), [("plants.dcs", "plants.plc"), ("sensors.tank", "sensors.vessel")])
def test_the_alarms_of_a_renamed_plant_or_sensor_clear(tmp_path, old, new):
    with Served(config := configure(tmp_path)) as service:
        service.feed(*frames(0, 5), link_change(4))
    edit(config, old, new)
    with Served(config) as service:
        wait_for(lambda: not service.store.alarms.read(active=True))
        assert len(service.store.history.read("tank", "published")) == 5


def test_the_old_alarm_of_a_renamed_plant_does_not_stand_for_the_new_one(tmp_path):
    with Served(configure(tmp_path)) as service:
        service.feed(*frames(0, 5), link_change(4))
        FrameBuilder(service.runner, "plc").report_link("it is unplugged", None)
        service.feed(link_change(5, ""))
        assert [alarm.subject for alarm in service.runner.alarms] == ["plc"]


def test_a_tag_is_no_longer_frozen_once_frozen_after_is_removed(tmp_path):
    edit(config := configure(tmp_path), "std = 0.5", 'std = 0.5, frozen_after = "5 s"')
    with Served(config) as service:
        service.feed(*(frame._replace(readings=frames(0, 1)[0].readings) for frame in frames(0, 10)))
    edit(config, ', frozen_after = "5 s"', "")
    with Served(config) as service:
        glitch = frames(20, 21)[0]._replace(faults=(Fault("T", "its value is bad"),))
        service.feed(*frames(10, 20), glitch)
        assert [(alarm.kind, alarm.cleared_at) for alarm in service.store.alarms.read()] == [
            ("sensor_fault", START + 12)
        ]


@pytest.mark.parametrize("afresh", [False, True])
def test_a_suspect_result_that_is_accepted_out_of_reach_is_too_old(tmp_path, afresh):
    with Served(config := configure(tmp_path, 'max_lab_delay = "1 min"')) as service:
        service.feed(*frames(0, 10))
        assert service.http.post(f"{SENSOR}/lab", json=lab("odd", 5, 350)).json()["status"] == "suspect"
        if afresh:
            BREAKS["asked for"](config)
        else:
            service.feed(*frames(10, 450))
    with Served(config) as service:
        assert service.http.post(f"{SENSOR}/lab/odd/accept").json()["status"] == "too_old"


def test_an_exception_is_as_if_its_entry_had_not_come(tmp_path, monkeypatch):
    with Served(configure(tmp_path / "clean")) as clean:
        clean.feed(*frames(0, 10), *frames(11, 20))
        expected = clean.numbers()
    handle = Sensor.handle

    def fail_halfway(sensor, entry):
        update = handle(sensor, entry)
        if getattr(entry, "time", None) == START + 10 or getattr(entry, "id", None) == "poison":
            raise KeyError("a bug")
        return update

    monkeypatch.setattr(Sensor, "handle", fail_halfway)
    with Served(configure(tmp_path / "buggy")) as service:
        service.feed(*frames(0, 11))
        row = service.site.current("tank")
        assert (row.quality, "a bug" in row.reasons[0]) == ("bad", True)
        service.feed(result(service, "poison", 3), *frames(11, 20))
        assert (service.numbers(), service.runner.failure, service.runner.errors) == (expected, "", 2)
        assert "the sensor failed on it" in service.store.lab.find("tank", "poison").reason


def test_a_memory_that_keeps_failing_is_given_up(tmp_path, monkeypatch):
    with Served(config := configure(tmp_path)) as service:
        service.feed(*frames(0, 10), link_change(9))
    advance = Tracker.advance

    def refuse_old_tracks(tracker, track, *rest):
        assert not track or track.run.origin != START
        return advance(tracker, track, *rest)

    monkeypatch.setattr(Tracker, "advance", refuse_old_tracks)
    with Served(config) as service:
        service.feed(*frames(10, 20))
        assert [row[0] - START for row in service.numbers()] == [*range(10), *range(13, 20)]
        assert [alarm.kind for alarm in service.runner.alarms] == ["link_down"]


def test_a_sensor_that_falls_behind_skips_frames_but_not_results_or_the_end_of_a_batch(monkeypatch):
    monkeypatch.setattr(backlog, "MOST_FRAMES", 100)
    entries = []
    queue = backlog.Backlog(lambda request: entries.append(request.entry), close=list)
    for entry in *frames(0, 50), link_change(50), *frames(50, 60, running=False), *frames(60, 1000):
        queue.put(Request(entry))
        assert len(queue) <= 100
    queue.start()
    queue.end()
    queue.join(30)
    assert [entry.time - START for entry in entries[:4]] == [0, 50, 50, 60]
    assert "could not keep up" in entries[4].faults[0].reason
    assert (entries[-1].time, len(entries) + queue.skipped) == (START + 999, 1001)


def test_instances_with_only_have_their_own_stores(tmp_path):
    config = configure(tmp_path, sensors=("a", "b", "c"))
    with Served(config, ["a"]), Served(config, ["c", "b"]):
        assert {file.name for file in tmp_path.glob("*.db")} == {"polysense.a.db", "polysense.b+c.db"}
        with pytest.raises(UserError, match="in use by another polysense"), Served(config, ["b", "c"]):
            pass


def test_a_new_choice_of_sensors_is_told_where_their_history_is_and_can_go_on_from_it(tmp_path, caplog):
    config = configure(tmp_path, sensors=("a", "b", "c"))
    with Served(config, ["a", "b"]) as service, Served(config, ["c"]):
        service.feed(*frames(0, 5))
    assert "--store" not in caplog.text
    with Served(config, ["a"]):
        assert f"go on from {tmp_path / 'polysense.a+b.db'} instead" in caplog.text
    with (
        Running("serve", config, "--only", "a", "--store", "polysense.a+b.db", cwd=tmp_path) as service,
        service.client() as http,
    ):
        assert len(http.get("/api/v1/sensors/a/history?format=csv").text.splitlines()) == 1 + 5


def test_a_change_of_tuning_over_a_restart_is_in_the_audit_trail_once(tmp_path):
    config = configure(tmp_path)
    for start in 0, 10, 20, 30:
        if start == 20:
            config.write_text(config.read_text().replace("std = 0.", "std = 1.", 1))
        with Served(config) as service:
            service.feed(*frames(start, start + 10))
            lines = service.store.audit.read()
        assert [(each.action, each.credential) for each in lines] == [("reloaded", "start")] * (start >= 20)
    assert "It goes on with T" in lines[0].detail
