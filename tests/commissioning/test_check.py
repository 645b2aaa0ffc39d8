"""`init` and `check`, and observability on systems whose answer is known."""

import re
from pathlib import Path

import numpy as np
import pytest

from estimators import Channel, Prior, Setup, Spread
from estimators.observability import FRAMES, Trial
from plant_models import Model, Variable, built_in_models, load_model
from service.commissioning.reference import reference
from service.config.loading import load_configuration
from tests.support.product import REPOSITORY, read_csv

CHAIN = Model(
    name="chain",
    states={name: Variable(1.0, drift=0.1) for name in ("feed", "tank", "drain", "total")},
    parameters={"p": Variable(1.0), "q": Variable(1.0), "k": Variable(0.02)},
    rates=lambda v: {
        "feed": 0.03 * (v.p + v.q - v.feed),
        "tank": v.k * (v.feed - v.tank),
        "drain": 0.05 * (v.tank - v.drain),
        "total": 0.01 * v.drain,
    },
)
OWN = """
import math
from plant_models import Model, Variable

def rates(v):
    return {{"x": {}}}

model = Model(name="my tank", states={{"x": Variable(1.0, "m", 'The "level"')}}, rates=rates)
"""


def trial(*estimated):
    channels = Channel("tank", Spread(0.01)), Channel("total", Spread(0.01), lab=True)
    setup = Setup(CHAIN, channels, {name: Prior(std=Spread(0.1)) for name in estimated})
    return Trial(setup, np.empty((FRAMES + 1, 0)), 1.0)


def test_what_is_upstream_of_a_reading_is_determined_and_what_is_downstream_is_not():
    run = trial("p")
    online = run.assess(lab=False)
    assert {name for name, each in online.items() if each.verdict == "determined"} == {"feed", "tank", "p"}
    assert online["drain"].fades and not online["total"].fades
    assert {each.verdict for each in run.assess(lab=True).values()} == {"determined"}
    assert run.could_fit("k") and not run.could_fit("q")


def test_parameters_that_act_as_a_sum_are_named_as_partners():
    found = trial("p", "q").assess(lab=True)
    assert (found["p"].verdict, found["p"].partners, found["q"].partners) == ("entangled", ("q",), ("p",))
    assert found["p"].std == pytest.approx(0.1 / 2**0.5, rel=0.1)


def test_the_uncertainty_is_that_of_the_riccati_equation():
    model = Model(
        name="walk", states={"x": Variable(0.0, std=1.0, drift=6.0)}, rates=lambda v: {"x": 0 * v.x}
    )
    found = Trial(Setup(model, (Channel("x", Spread(0.5)),)), np.empty((FRAMES + 1, 0)), 1.0).assess(False)[
        "x"
    ]
    Q, R = 0.01, 0.25
    assert found.std**2 == pytest.approx((-Q + (Q * Q + 4 * Q * R) ** 0.5) / 2)
    assert found.open_loop_std**2 == pytest.approx(1 + FRAMES * Q)


@pytest.mark.parametrize("name", built_in_models())
def test_every_starter_loads_with_its_comments_taken_in_too(command, name):
    command("init", name, "--out", "config.toml")
    assert load_configuration(Path("config.toml")).one(None).declared is load_model(name)
    Path("all.toml").write_text(re.sub(r"(?m)^# (\w+ = \{)", r"\1", Path("config.toml").read_text()))
    uncertain = [key for key, each in load_model(name).parameters.items() if each.std]
    assert load_configuration(Path("all.toml")).one(None).setup.estimated == uncertain


@pytest.mark.parametrize("reference", ["mma_cstr", "models/own.py:model"])
def test_a_starter_passes_check_and_replays(command, reference):
    Path("models").mkdir()
    Path("models/own.py").write_text(OWN.format("0.01 * (1 - v.x)"))
    command("init", reference, "--out", "site/config.toml")
    assert "is valid" in command("check", "site/config.toml")
    model = load_model(reference)
    nominal = {name: each.nominal for name, each in (model.states | model.inputs).items()}
    rows = [["time", *nominal], *([30 * k, *nominal.values()] for k in range(10))]
    Path("plant.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    command("replay", "site/config.toml", "plant.csv", "--out", "out")
    last, state = read_csv(Path("out/estimates.csv"))[-1], next(iter(model.states))
    assert float(last[state]) == pytest.approx(nominal[state], rel=0.01)
    assert "exists already" in command("init", reference, "--out", "site/config.toml", status=2)


def test_check_says_what_stays_nominal_and_what_only_the_lab_can_tell(command):
    Path("c.toml").write_text(
        '[sensors.r]\nmodel = "mma_cstr"\nmeasurements = { T = { std = 0.1 }, T_j = { std = 0.1 } }\n'
        'inputs.F_cw = { unit = "L/min" }\nparameters.m_fm = { std = "30 %" }\n'
    )
    alone = command("check", "c.toml")
    assert "stay nominal: F = 1 m3/h, F_I = 0.0032 m3/h, C_min" in alone
    assert "Warning: the readings cannot determine m_fm." in alone
    Path("c.toml").write_text(Path("c.toml").read_text() + 'lab.Mn = { std = "2 %" }\n')
    with_lab = command("check", "c.toml")
    assert re.search(r"It takes the lab to correct .*m_fm and Mn", with_lab)
    assert "cannot determine m_fm" not in with_lab


def test_check_names_the_instrument_to_calibrate(command):
    Path("own.py").write_text(
        OWN.format("0.01 * (v.a * v.b - v.x)").replace(
            "rates=", "inputs=dict.fromkeys('ab', Variable(1.0)), rates="
        )
    )
    Path("c.toml").write_text(
        '[sensors.r]\nmodel = "own.py:model"\nstates.x.drift = 0\n'
        'inputs = { a = { accuracy = "1 %" }, b = { accuracy = "3 %" } }\n'
    )
    printed = command("check", "c.toml")
    assert re.search(r"x +± 0.032 m +90 %  calibration of b\s+10 %  calibration of a", printed)
    assert "Calibrate first: b for x." in printed


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ("1 if v.x > 1 else 0", r"own.py, line 6 .*where\("),
        ("math.exp(-v.x)", r"own.py, line 6 .*exp"),
        ("v.x ** 2", r"trial of 4 h .* failed.*time_unit"),
    ],
)
def test_a_faulty_model_is_refused_with_the_fix(command, rate, words):
    Path("own.py").write_text(OWN.format(rate))
    Path("c.toml").write_text('[sensors.r]\nmodel = "own.py:model"\n')
    assert re.search(words, command("check", "c.toml", status=2), re.DOTALL)


def test_the_configuration_reference_is_current():
    page = (REPOSITORY / "docs/configuration.md").read_text(encoding="utf-8")
    assert page == reference(), "run: python -m service.commissioning.reference docs/configuration.md"
    assert not re.findall(r"(?m)^\| `\w+` .*\|  \|$", page), "these settings have no docstring"


def test_check_warns_of_what_would_stop_the_web_server(command, tmp_path, monkeypatch):
    http = '[http]\ncertificate = "absent.pem"\ntoken_env = "UNSET_TOKEN"\n'
    (tmp_path / "config.toml").write_text(f'{http}[sensors.r]\nmodel = "growth"\ninterval = "1 s"\n')
    monkeypatch.delenv("UNSET_TOKEN", raising=False)
    printed = command("check", "config.toml")
    assert re.findall(r"would not start here. ([\w.]+)", printed) == ["http.certificate", "http.token_env"]


def test_a_state_that_an_assayed_output_fixes_is_determined_and_not_guessed_to_be_measured(command):
    command("init", "polyolefin", "--out", "config.toml")
    assert not load_configuration(Path("config.toml")).one(None).measurements
    (line,) = re.findall(r"(?m)^ +lnMI .*(?:determined|assayed).*$", command("check", "config.toml"))
    assert "not determined" not in line
