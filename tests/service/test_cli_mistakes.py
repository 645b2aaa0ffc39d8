"""Ordinary mistakes at the command line lose nothing, and do not pass for success."""

import json

import pytest

from tests.support.product import Running, polysense, wait_for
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


def replay(folder, reading, *lab_rows):
    (folder / "data.csv").write_text("time,u,x\n" + "".join(f"{10 * i},0,{reading}\n" for i in range(40)))
    (folder / "lab.csv").write_text("\n".join(["sampled_at,reported_at,x", *lab_rows]))
    lab = ["--lab", "lab.csv"] if lab_rows else []
    done = polysense("replay", "config.toml", "data.csv", *lab, "--out", "out", cwd=folder)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_replay_says_why_the_quality_was_bad(level):
    said = replay(level, 1000)
    assert "40 of 40 frames: x: it is above the range" in said
    assert "there was no --lab" in said
    reasons = json.loads((level / "out/summary.json").read_text())["reasons"]
    assert sum("no usable measurement" in reason for reason in reasons) == 1


def test_replay_warns_of_lab_results_from_another_day(level):
    assert "no result in lab.csv was used" in replay(level, 1, "86400,86500,1")


def test_replay_warns_only_when_the_lab_disagrees(level):
    assert "Warning" not in replay(level, 1, "100,150,1", "200,250,1")
    assert "miss the lab's results" in replay(level, 1, "100,150,1.4", "200,250,0.6")


@pytest.mark.parametrize("name", ["config.toml", "plant.csv"])
def test_simulate_spares_a_users_file(tmp_path, name):
    (tmp_path / name).write_text("mine")
    done = polysense("simulate", "growth/jump", "--out", tmp_path)
    assert (done.returncode, name in done.stderr) == (2, True)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {name: "mine"}


def test_simulate_replaces_its_own_run(tmp_path):
    runs = set()
    for seed in 1, 2:
        assert polysense("simulate", "growth/jump", "--seed", seed, "--out", tmp_path).returncode == 0
        runs.add((tmp_path / "plant.csv").read_text())
    assert len(runs) == 2


def test_a_recorded_run_is_read_as_its_configuration_says(level):
    (level / "data.csv").write_text("time,u,x\n03/02/2025 06:00,0,1\n03/02/2025 06:01,0,1\n")
    command = "simulate", "--from", "data.csv", "--listen", "opc.tcp://127.0.0.1:0"
    done = polysense(*command, cwd=level)
    assert (done.returncode, "--config" in done.stderr) == (2, True)
    with Running(*command, "--config", "config.toml", cwd=level) as plant:
        plant.said("data from 2025-02-03")
        plant.opcua_url()


def test_a_simulation_that_is_cut_short_leaves_no_half_run(tmp_path):
    (tmp_path / "long.toml").write_text('based_on = "mma_cstr/healthy"\nduration = "5000 h"\n')
    with Running("simulate", "long.toml", "--out", "run", cwd=tmp_path):
        wait_for(lambda: list(tmp_path.rglob("truth.csv")))
    assert not list((tmp_path / "run").glob("*.csv"))


def test_a_blank_time_in_a_query_is_no_limit(tmp_path):
    with Served(configure(tmp_path)) as service:
        service.feed(*frames(0, 5))
        whole = wait_for(lambda: service.http.get(f"{SENSOR}/history").json()["rows"])
        assert service.http.get(f"{SENSOR}/history?start=&end=").json()["rows"][0] == whole[0]
        assert service.http.get("/api/v1/alarms?start=&end=").status_code == 200
        for route in f"{SENSOR}/history", "/api/v1/alarms":
            assert "is not a time" in service.http.get(f"{route}?start=soon").json()["detail"]
