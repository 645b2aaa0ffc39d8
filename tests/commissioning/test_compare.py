"""How `compare` ranks, on a tank whose total is only the sum of its feed."""

import numpy as np
import pytest

MODEL = """
from plant_models import Model, Variable
model = Model(
    name="tank", states={"x": Variable(1.0), "total": Variable(100.0)}, inputs={"u": Variable(1.0)},
    rates=lambda v: {"x": 0 * v.x, "total": v.u / 3},
)
"""
CONFIG = """
[sensors.s]
model = "tank.py:model"
interval = "1 s"
measurements = { x = { std = 0.01 }, total = { std = 1 } }
states.x = { std = 1 }
"""


def test_a_state_that_the_model_has_exactly_right_does_not_decide(tmp_path, command):
    t, noise = np.arange(60), np.random.default_rng(0).normal(size=(2, 60))
    truth = np.array([t, np.full(60, 2.0), 100 + t / 3])
    for name, columns in (
        ("truth.csv", truth),
        ("data.csv", truth + np.array([0 * t, noise[0] / 100, noise[1]])),
    ):
        np.savetxt(tmp_path / name, columns.T, "%.9g", ",", header="time_s,x,total", comments="")
    (tmp_path / "tank.py").write_text(MODEL)
    (tmp_path / "config.toml").write_text(CONFIG)
    printed = command("compare", "config.toml", "data.csv", "--truth", "truth.csv", "--estimator", "ekf")
    table = printed.partition("against the truth")[2]
    assert table.index("ekf") < table.index("model alone")


@pytest.mark.parametrize("mistyped", [False, True])
def test_a_mistyped_result_is_named_and_does_not_decide(tmp_path, command, mistyped):
    t, x = np.arange(60), np.random.default_rng(0).normal(2, 0.1, 60)
    x[30] = 200 if mistyped else 2
    np.savetxt(tmp_path / "data.csv", np.c_[t, 0 * t + 1], "%g", ",", header="time_s,u", comments="")
    np.savetxt(tmp_path / "lab.csv", np.c_[t, x], "%.9g", ",", header="sampled_at,x", comments="")
    (tmp_path / "tank.py").write_text(MODEL)
    config = CONFIG.replace("measurements = { x = { std = 0.01 }, total = { std = 1 } }", "lab.x.std = 0.1")
    (tmp_path / "config.toml").write_text(config)
    printed = command("compare", "config.toml", "data.csv", "--lab", "lab.csv", "--estimator", "ekf")
    assert "does better" not in printed
    assert ("1 result far from every estimate: x = 200 at 30." in printed) == mistyped
    assert ("The median errors decide" in printed) == mistyped
    rows = [line.split() for line in printed.partition("Median absolute error")[2].splitlines()]
    medians = {row[0]: float(row[-2]) for row in rows if row and row[0] in ("hold", "model")}
    expected = {"hold": np.median(np.abs(np.diff(x))), "model": np.median(x[1:] - 1)}
    assert medians == pytest.approx(expected if mistyped else {}, rel=0.01)
