"""A user's file loads like a built-in reactor, and each mistake in it is explained."""

import math
import re
from pathlib import Path

import pytest

from plant_models import Model, ModelError, Output, Variable, load_model
from plant_models.dynamics import Dynamics
from tests.plant_models.support import run, values

FILE = """\
import math
import numpy as np
from plant_models import *

def rates(v):
    {body}

model = Model(name="mine", states={{"x": Variable(2.0)}}, parameters={{"k": Variable(0.5)}}, rates=rates)
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setenv("POLYSENSE_CC", "none")

    def load(text, reference="mine.py:model"):
        (tmp_path / "mine.py").write_text(text, encoding="utf-8")
        return load_model(reference, tmp_path)

    return load


def with_rate(expression):
    return FILE.format(body=f'return {{"x": {expression}}}')


@pytest.mark.parametrize("reference", ["mine.py:model", "mine.py"])
def test_a_users_file_runs(load, reference):
    dynamics = Dynamics(load(with_rate("-v.k * v.x"), reference))
    assert run(dynamics, [0, 2])["x"][1] == pytest.approx(2 / math.e, rel=1e-6)


def test_the_example_in_the_manual_runs(load):
    manual = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")
    ours = run(Dynamics(load(re.search(r"```python\n(.*?)```", manual, re.S)[1])), [0, 36000])
    assert ours["X"][1] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    "expression",
    [
        "np.exp(-v.x) + np.sqrt(v.x) + np.log(v.x) + np.tanh(v.x) + np.power(v.x, 1.5)",
        "np.float64(3) * v.x + np.float32(0.5) + math.exp(1)",
        "np.int64(3)",
        "abs(1 - v.x) + 10 ** v.k",
        "where(v.x > 1, v.k, -v.k) + minimum(v.x, 1) + maximum(v.x, 1) + minimum(v.x, 2)",
        "sin(v.x) + cos(v.x) + tanh(v.x) + sqrt(-v.x)",
        "where(v.x < 0, log(-v.x) + exp(1000 * v.x), 7)",
        "sum([v.x, v.k]) + np.sum([v.x, v.k])",
    ],
)
def test_traced_equations_equal_plain_python(load, expression):
    model = load(with_rate(expression))
    traced = float(Dynamics(model).traced.change([2.0, 0.5], [0.0]))
    assert traced == pytest.approx(model.rates(values(model))["x"], rel=1e-12)


@pytest.mark.parametrize(
    "expression",
    [
        "np.maximum(v.x, 1)",
        "np.clip(v.x, 0, 1)",
        "np.where(v.x > 1, 1.0, 5.0)",
        "np.interp(v.x, [0, 4], [0, 1])",
        "np.polyval([1, 2, 3], v.x)",
        "np.array([v.x, 1.0], dtype=float)[0]",
        "np.float64(v.x)",
        "np.max([v.x, 1])",
        "np.sign(v.x) * np.square(v.x)",
        "np.nan_to_num(v.x)",
        "int(v.x)",
        "round(v.x)",
        "v.x % 0.75",
        "v.x // 0.75",
        "math.floor(v.x)",
        "[5, 6, 7][int(v.x)]",
        "1 if v.x else 0",
        "1 if v.x == 2 else 0",
        "1 if v.x in (1, 2) else 0",
        "(v.x > 1) & (v.k > 0)",
    ],
)
def test_other_idioms_are_right_or_refused_but_never_silently_wrong(load, expression):
    try:
        model = load(with_rate(expression))
    except ModelError as error:
        assert "mine.py, line 6" in str(error) and "plant_models" in str(error)
    else:
        for x in 2.0, -2.0, 0.6:
            traced = float(Dynamics(model).traced.change([x, 0.5], [0.0]))
            assert traced == pytest.approx(float(model.rates(values(model, x=x))["x"]))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('return {"x": 1 if v.x > 1 else 0}', r"line 6 .*Use where\(condition"),
        ('return {"x": max(v.x, 0)}', "line 6 .*minimum or maximum"),
        ('return {"x": math.exp(v.x)}', "line 6 .*Import exp"),
        ('return {"x": v.K}', 'line 6 .*no variable "K". Did you mean "k"'),
        ('return {"x": undefined}', "line 6 .*'undefined' is not defined"),
        ('return {"X": 1}', '"X" is not a state. Did you mean "x"'),
        ("return {}", "nothing is returned for x"),
        ("return [1]", "return a dict"),
        ('return {"x": "1"}', "expected one number"),
        ('return {"x": 1 / (v.x - 2)}', "x gives inf at the nominal values"),
        ('return {"x": sqrt(log(-v.x))}', "x gives nan"),
        ('return {"x": ', r"mine.py, line 6: SyntaxError"),
    ],
)
def test_broken_equations_are_explained(load, body, message):
    with pytest.raises(ModelError, match=message):
        load(FILE.format(body=body))


@pytest.mark.parametrize(
    ("text", "reference", "message"),
    [
        ("", "mine.py:model", "Add: model = Model"),
        (with_rate("0"), "mine.py:modle", 'Did you mean "model"'),
        ("import no_such_package", "mine.py", "line 1 .*ModuleNotFoundError"),
        ("raise SystemExit(3)", "mine.py", "SystemExit"),
        ("", "other.py", "does not exist"),
        ("", "mma_cst", 'Did you mean "mma_cstr"'),
    ],
)
def test_broken_files_are_explained(load, text, reference, message):
    with pytest.raises(ModelError, match=message):
        load(text, reference)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"states": {}}, "no states"),
        ({"states": [Variable(1)]}, "write states="),
        ({"states": {"x": 1.0}}, "expected Variable"),
        ({"states": {"x": Variable("1")}}, "nominal is '1'"),
        ({"states": {"x": Variable(1, 5)}}, "the unit is 5"),
        ({"states": {"x": Variable(1, "furlongz")}}, "not a known unit"),
        ({"states": {"x": Variable(1, bounds=(0, None))}}, "must be two numbers"),
        ({"states": {"x": Variable(1, bounds=(2, 0))}}, "low below high"),
        ({"states": {"x": Variable(1, bounds=(2, 3))}}, "outside the bounds"),
        ({"states": {"x": Variable(1, std="5 %")}}, "std is '5 %'"),
        ({"states": {"x": Variable(1, std=0)}}, "finite and positive"),
        ({"states": {"x": Variable(1, drift=-1)}}, "not negative"),
        ({"inputs": {"x": Variable(1)}}, "declared twice"),
        ({"inputs": {"t": Variable(1)}}, "reserved"),
        ({"inputs": {"flow rate": Variable(1)}}, "identifier"),
        ({"outputs": {"y": Output("2 * x")}}, "Write a function"),
        ({"time_unit": "kg"}, "time_unit"),
        ({"rates": None}, "exactly one of"),
        ({"period": 1}, "go together"),
        ({"start": lambda v: {"x": 1 / (v.x - 1)}}, "the start of x gives inf"),
        ({"inequalities": lambda v: v.x}, "return a list"),
        ({"inequalities": lambda v: [v.x >= 0]}, "write a - b"),
    ],
)
def test_wrong_declarations_are_explained(changed, message):
    valid = {"name": "m", "states": {"x": Variable(1)}, "rates": lambda v: {"x": 0}}
    with pytest.raises(ModelError, match=message):
        Dynamics(Model(**valid | changed))
