"""Ordinary mistakes at the command line lose nothing, and do not pass for success."""

import json
import os

import pytest

from tests.support.product import Running, wait_for
from tests.support.site import SENSOR, Served, configure, frames

MODEL = """
from plant_models import Model, Variable
x, u = Variable(1.0, bounds=(0, 10)), Variable(0.0, bounds=(-1, 1))
model = Model(name="level", states={"x": x}, inputs={"u": u}, rates=lambda v: {"x": v.u})
"""
CONFIG = """
[files]
date_order = "day-first"

[sensors.s]
model = "level.py:model"
interval = "10 s"
inputs.u = {}
measurements.x = { std = 0.1 }
lab.x = { std = 0.1 }
"""


@pytest.fixture
def level(tmp_path):
    (tmp_path / "level.py").write_text(MODEL)
    (tmp_path / "config.toml").write_text(CONFIG)
    return tmp_path


@pytest.fixture
def replay(level, command):
    def run(reading, *lab_rows, status=0):
        (level / "data.csv").write_text("time,u,x\n" + "".join(f"{10 * i},0,{reading}\n" for i in range(40)))
        (level / "lab.csv").write_text("\n".join(["sampled_at,reported_at,x", *lab_rows]))
        lab = ["--lab", "lab.csv"] if lab_rows else []
        return command("replay", "config.toml", "data.csv", *lab, "--out", "out", status=status)

    return run


def test_replay_says_why_the_quality_was_bad(level, replay):
    said = replay(1000)
    assert "40 of 40 frames: x: it is above the range" in said
    assert "There was no --lab" in said
    reasons = json.loads((level / "out/summary.json").read_text())["reasons"]
    assert sum("no usable measurement" in reason for reason in reasons) == 1


def test_replay_warns_of_lab_results_from_another_day(replay):
    assert "No result in lab.csv was used" in replay(1, "86400,86500,1")


def test_replay_warns_only_when_the_lab_disagrees(level, replay):
    assert "Warning" not in replay(1, "100,150,1", "200,250,1")
    assert "miss the lab's results" in replay(1, "100,150,1.4", "200,250,0.6")
    assert "The intervals of x miss" in (level / "out/report.html").read_text(encoding="utf-8")


def test_replay_spares_a_users_file_that_has_a_results_name(level, replay):
    (level / "out").mkdir()
    (level / "out/alarms.csv").write_text("mine")
    assert "alarms.csv exists" in replay(1, status=2)
    assert {file.name: file.read_text() for file in (level / "out").iterdir()} == {"alarms.csv": "mine"}


@pytest.mark.parametrize("names", ["config.toml", "plant.csv", "truth.csv", "plant.csv lab.csv truth.csv"])
def test_simulate_spares_a_users_file(tmp_path, command, names):
    mine = dict.fromkeys(names.split(), "mine")
    for name in mine:
        (tmp_path / name).write_text("mine")
    assert names.split()[0] in command("simulate", "growth/jump", "--out", ".", status=2)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == mine


def test_simulate_replaces_its_own_run(tmp_path, command):
    runs = set()
    for seed in 1, 2:
        command("simulate", "growth/jump", "--seed", seed, "--out", ".")
        runs.add((tmp_path / "plant.csv").read_text())
    assert len(runs) == 2


def test_a_recorded_run_is_read_as_its_configuration_says(level, command):
    (level / "data.csv").write_text("time,u,x\n03/02/2025 06:00,0,1\n03/02/2025 06:01,0,1\n")
    words = "simulate", "--from", "data.csv", "--listen", "opc.tcp://127.0.0.1:0"
    assert "--config" in command(*words, status=2)
    with Running(*words, "--config", "config.toml", cwd=level) as plant:
        plant.said("data from 2025-02-03")
        plant.opcua_url()


def test_a_run_that_is_stopped_leaves_nothing_behind(tmp_path):
    (tmp_path / "long.toml").write_text('based_on = "mma_cstr/healthy"\nduration = "5000 h"\n')
    with Running("simulate", "long.toml", "--out", "run", cwd=tmp_path) as running:
        wait_for(lambda: list(tmp_path.rglob("truth.csv")))
        assert not list((tmp_path / "run").glob("*.csv"))
        assert running.stop() != 0
    # Windows ends a process with no chance to tidy up.
    assert os.name == "nt" or not list((tmp_path / "run").iterdir())


def test_a_blank_time_in_a_query_is_no_limit(tmp_path):
    with Served(configure(tmp_path)) as service:
        service.feed(*frames(0, 5))
        whole = wait_for(lambda: service.http.get(f"{SENSOR}/history").json()["rows"])
        assert service.http.get(f"{SENSOR}/history?start=&end=").json()["rows"][0] == whole[0]
        assert service.http.get("/api/v1/alarms?start=&end=").status_code == 200
        for route in f"{SENSOR}/history", "/api/v1/alarms":
            assert "is not a time" in service.http.get(f"{route}?start=soon").json()["detail"]


@pytest.mark.parametrize(
    ("more", "why"),
    [
        ('batch = { column = "on", equals = 2 }', "no row meets the condition in sensors.r.batch"),
        ('states.T.initial = "T"', "T (it is below the range"),
    ],
)
def test_a_replay_that_never_starts_says_why(tmp_path, command, more, why):
    (tmp_path / "c.toml").write_text(f'[sensors.r]\nmodel = "mma_cstr"\nmeasurements.T = {{}}\n{more}\n')
    (tmp_path / "d.csv").write_text("time_s,T,on\n0,78,1\n30,78,1\n")
    assert why in command("replay", "c.toml", "d.csv", "--out", "out", status=2)


def test_a_backup_warns_of_a_newer_store_of_the_same_sensors(tmp_path, command):
    config = configure(tmp_path, sensors=("a", "b"))
    with Served(config):
        pass
    assert "Warning" not in command("backup", config, "first.bak")
    with Served(config, ["a"]):
        assert "polysense.a.db is newer" in command("backup", config, "second.bak")
        assert "Warning" not in command("backup", config, "third.bak", "--only", "a")
