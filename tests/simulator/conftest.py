import pytest

from simulator import load_scenario

TANK = """
from plant_models import Model, Output, Variable, log, where

model = Model(
    name="tank",
    states={"T": Variable(300.0, "K", bounds=(200, 400))},
    inputs={"T_in": Variable(300.0, "K", bounds=(250, 350))},
    parameters={"k": Variable(0.1, "1/s", bounds=(0, 1))},
    outputs={"age": Output(lambda v: v.t, "s"), "safe": Output(lambda v: where(v.t > 0, 1 / v.t, 7))},
    rates=lambda v: {"T": v.k * (v.T_in - v.T)},
)
explosive = Model(name="explosive", states={"T": Variable(0.1)}, rates=lambda v: {"T": v.T**2})
"""
BASE = """
model = "tank.py:model"
interval = "1 s"
duration = "20 s"
measurements.T = {}
"""


@pytest.fixture
def tank(tmp_path):
    """Loads a scenario of a first-order tank, changed by the given TOML."""
    (tmp_path / "base").mkdir()
    (tmp_path / "base" / "tank.py").write_text(TANK)
    (tmp_path / "base" / "tank.toml").write_text(BASE)

    def load(text=""):
        (tmp_path / "mine.toml").write_text(f'based_on = "base/tank.toml"\n{text}', encoding="utf-8")
        return load_scenario(str(tmp_path / "mine.toml"))

    return load
