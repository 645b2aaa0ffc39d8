import re
from pathlib import Path

import pytest

from simulator import ScenarioError, load_scenario, simulate


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sped = 2", 'unknown key "sped". Did you mean "speed"'),
        ("speed = ", "not valid TOML"),
        ("speed = nan", "speed: found nan"),
        ("interval = 30", 'interval: "30" is not a duration'),
        ('interval = "3 s"', 'duration: 20 s is not a multiple .* Use "21 s"'),
        ('duration = "1e9 h"', "at most 10,000,000 samples"),
        ('model = "mma"', "model: there is no built-in model"),
        ("inputs.Tin = {}", '"Tin" is not an input of tank. Did you mean "T_in"'),
        ('inputs.T_in.unit = "kg"', "inputs.T_in.unit: .*cannot be converted"),
        ('inputs.T_in = { unit = "degC", value = 300 }', "within -23.15 to 76.85 degC"),
        ('inputs.T_in.changes = [{ at = "1 s", times = 2 }]', "at 1 s: 600 is outside"),
        ('inputs.T_in.changes = [{ at = "1 s" }]', r"changes\[0\]: give exactly one"),
        ('inputs.T_in.changes = [{ at = "1 h", by = 1 }]', "never reached"),
        ('inputs.T_in.tag = "R101.T.PV"', "already names"),
        ('inputs.T_in.controller = { measurement = "age", setpoint = 1, gain = 1 }', "not under"),
        ("measurements.T.noise = 0", "not a standard deviation"),
        ("measurements.T.noise = { std = 1, shape = 3 }", 'needs distribution = "gamma"'),
        ('lab = { delay = "0 s", assays.T = {} }', "cannot be zero"),
        ('batch = { every = "5 s", length = "5 s" }', "must be less than"),
        ('repeat = true\nbatch = { every = "7 s", length = "5 s" }', "not a multiple of batch.every"),
        ('faults = [{ kind = "bad" }]', 'needs the "variable"'),
        ('faults = [{ kind = "bad", variable = "k" }]', "not an input or a measurement"),
        ('faults = [{ kind = "dropout" }]', 'needs "lasts"'),
        ('server.targets = { A = "Real" }', "server.targets.A: found 'Real'"),
        ('server.targets = { "Plant.Clock" = "Float" }', "already names the plant's clock"),
        ("sensor.states = 3", "sensor.states: found 3"),
    ],
)
def test_mistakes_name_the_file_the_place_and_the_fix(tank, text, message):
    with pytest.raises(ScenarioError, match=f"mine.toml: .*{message}"):
        tank(text)


@pytest.mark.parametrize(
    ("name", "message"), [("mma_cstr/dem", 'Did you mean "mma_cstr/demo"'), ("absent.toml", "cannot be read")]
)
def test_unknown_scenarios(name, message):
    with pytest.raises(ScenarioError, match=message):
        load_scenario(name)


def test_a_negative_seed_is_refused(tank):
    with pytest.raises(ScenarioError, match="negative"):
        simulate(tank(), -1)


def based_on(tmp_path, base, text=""):
    (tmp_path / "a.toml").write_text(f'based_on = "{base}"\n{text}')
    return load_scenario(str(tmp_path / "a.toml"))


def test_based_on_merges_entries_but_not_estimators_or_units(tmp_path):
    changed = """inputs.F_cw.value = 3.0
        inputs.F = { unit = "m3/h", value = 1.1 }
        parameters.m_I = {}
        sensor.estimator = { name = "pf" }"""
    file = based_on(tmp_path, "mma_cstr/demo", changed).file
    assert (file.inputs["F_cw"].value, file.inputs["F_cw"].unit, len(file.inputs["F_cw"].changes)) == (
        3,
        "L/min",
        2,
    )
    assert (file.inputs["F"].tag, file.inputs["F"].changes) == ("R101.FIC101.PV", [])
    assert list(file.parameters) == ["m_fm"]
    changed = 'sensor.estimator = { name = "pf" }'
    assert based_on(tmp_path, "mma_cstr/case6", changed).file.sensor["estimator"] == {"name": "pf"}


@pytest.mark.parametrize(
    ("base", "message"),
    [("a.toml", "based on itself"), ("b.toml", "cannot be read"), ("mma_cstr/case", "Did you mean")],
)
def test_a_wrong_base_is_explained(tmp_path, base, message):
    with pytest.raises(ScenarioError, match=f'based_on "{base}": .*{message}'):
        based_on(tmp_path, base)


def test_the_examples_in_the_manual_run(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "simulator.md").read_text(encoding="utf-8")
    first, variant, *tables = re.findall(r"```toml\n(.*?)```", manual, re.S)
    for text in "\n".join([first, *tables]), variant:
        (tmp_path / "example.toml").write_text(text)
        assert any(instant.lab for instant in simulate(load_scenario(str(tmp_path / "example.toml"))))
