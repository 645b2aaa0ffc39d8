"""Measured runs, through files and through OPC UA."""

import os
import shutil

import numpy as np
import pytest

from examples.tclab.make_lab import make_lab
from tests.support.product import REPOSITORY, Running, polysense, read_csv, shared, wait_for

RUNS = ["step_50", "sin_5_50", "sin_2_50"]


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    folders = {}
    for name in RUNS:
        folder = folders[name] = tmp_path_factory.mktemp(name)
        shutil.copytree(REPOSITORY / "examples/tclab", folder, dirs_exist_ok=True)
        shutil.copy(shared("data/tclab", f"validation_experiment_env_2_{name}_run_1.csv"), folder / "run.csv")
        make_lab(folder / "run.csv", folder / "lab.csv")
        done = polysense("replay", "config.toml", "run.csv", "--lab", "lab.csv", "--out", "out", cwd=folder)
        assert done.returncode == 0, done.stderr
    return folders


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def test_the_hidden_temperature_is_found(replayed):
    errors = []
    for folder in replayed.values():
        run, estimates = read_csv(folder / "run.csv"), read_csv(folder / "out/estimates.csv")
        at_rows = np.interp(column(run, "Time"), column(estimates, "time"), column(estimates, "T1"))
        errors.append(np.sqrt(np.mean((at_rows - column(run, "T1")) ** 2)))
    print("RMSE of T1:", np.round(errors, 3))
    assert np.mean(errors) <= 0.55


@pytest.mark.parametrize("name", RUNS if os.environ.get("CI") else RUNS[-1:])
def test_live_gives_the_numbers_of_replay(replayed, name):
    folder = replayed[name]
    playing = "--from", "run.csv", "--lab", "lab.csv", "--speed", 200, "--listen", "opc.tcp://127.0.0.1:0"
    with Running("simulate", *playing, cwd=folder) as plant:
        text = (folder / "config.toml").read_text().replace("opc.tcp://127.0.0.1:4840", plant.opcua_url())
        (folder / "live.toml").write_text(text + '\n[http]\nlisten = "127.0.0.1:0"\n')
        with Running("serve", "live.toml", cwd=folder) as service, service.client() as http:
            plant.said("The run has ended")
            expected = read_csv(folder / "out/estimates.csv")

            def whole_history():
                rows = http.get("/api/v1/sensors/tclab/history").json()["rows"]
                return len(rows) == len(expected) and rows

            live = [row["values"]["T1"]["value"] for row in wait_for(whole_history)]
    assert live == pytest.approx(column(expected, "T1"), abs=1e-6)
