"""Dead times, composite samples, stops and grades, through the commands and the service."""

import csv
import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from estimators import Frame, Setup
from estimators.delays import InputDelays
from service.sensing.entries import Backfill
from tests.support import linear
from tests.support.product import read_csv
from tests.support.site import SENSOR, Served, configure, edit, frames

MODEL = """
from plant_models import Model, Variable

model = Model(
    name="lag",
    time_unit="min",
    states={"x": Variable(10.0, std=0.5, drift=0.05)},
    inputs={"u": Variable(10.0, bounds=(-1, 100))},
    parameters={"b": Variable(0.0, typical=10)},
    rates=lambda v: {"x": (v.u + v.b - v.x) / 10},
)
"""
MINUTES = np.arange(400)
STEPS = np.append(np.full(40, 10), np.repeat(np.random.default_rng(0).uniform(6, 14, 18), 20))


def shifted(values, rows):
    return np.append(np.full(rows, values[0]), values[: len(values) - rows])


def response(u):
    """Each row of `u` holds until the next."""
    x = [10.0]
    for value in u[:-1]:
        x.append(value + (x[-1] - value) * math.exp(-0.1))
    return np.array(x)


def noisy(values):
    return values + np.random.default_rng(1).normal(0, 0.05, len(values))


def write(name, **columns):
    with Path(name).open("w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])


def prepare(settings, **columns):
    Path("lag.py").write_text(MODEL)
    Path("config.toml").write_text(f'[sensors.s]\nmodel = "lag.py:model"\ninterval = "1 min"\n{settings}')
    write("plant.csv", time=60 * MINUTES, **columns)


def replayed(command, settings, *more, view="estimates", **columns):
    prepare(settings, **columns)
    command("replay", "config.toml", "plant.csv", *more, "--out", "out")
    return read_csv(Path(f"out/{view}.csv"))


def numbers(rows, *names):
    return np.array([[float(row[name]) for name in names] for row in rows])


def test_a_dead_time_matches_a_shifted_input(command):
    x, measured = noisy(response(shifted(STEPS, 7))), "measurements.x.std = 0.05"
    delayed = replayed(command, f'inputs.u.delay = "7 min"\n{measured}', u=STEPS, x=x)
    assert delayed == replayed(command, f"inputs.u = {{}}\n{measured}", u=shifted(STEPS, 7), x=x)
    assert {row["quality"] for row in delayed} == {"good"}


@given(st.floats(0.01, 40), st.lists(st.floats(0.5, 9), min_size=2, max_size=20))
def test_a_delayed_input_is_the_mean_of_what_acted(delay, steps):
    times, values = np.cumsum(steps), np.cos(np.arange(len(steps)))
    delays, line = InputDelays(Setup(linear.MODEL, (), delays={"u": delay})), None
    area = np.cumsum(values * np.diff(times, prepend=-100))
    acted = np.diff(np.interp(times - delay, [-100, *times], [0, *area])) / np.diff(times)
    for k, time in enumerate(times):
        line, frame = delays.step(line, Frame(time, values[k : k + 1], np.empty(0)))
        assert frame.inputs[0] == pytest.approx(acted[k - 1] if k else values[0], abs=1e-4)


def test_a_late_analyser_revises_the_past_to_what_a_prompt_one_gives(command):
    x = noisy(response(STEPS)).astype(str)
    x[MINUTES % 10 > 0] = ""
    settings = "inputs.u = {}\nmeasurements.x = { std = 0.05, hold = false%s }"
    prompt = replayed(command, settings % "", view="revised", u=STEPS, x=x)
    late = replayed(command, settings % ', delay = "6 min"', view="revised", u=STEPS, x=np.roll(x, 6))
    assert_allclose(numbers(late, "x", "x_std"), numbers(prompt, "x", "x_std"), rtol=1e-9)


def test_tune_finds_a_dead_time(command):
    prepare("inputs.u = {}\nmeasurements.x.std = 0.05", u=STEPS, x=noisy(response(shifted(STEPS, 7))))
    command("tune", "config.toml", "plant.csv", "--fit", "u.delay", "--out", "tuned.toml")
    assert tomllib.loads(Path("tuned.toml").read_text())["sensors"]["s"]["inputs"]["u"]["delay"] == "7 min"


def test_a_dead_time_survives_a_crash_and_a_filled_gap(tmp_path):
    def config(name):
        edit(path := configure(tmp_path / name), 's=power" }', 's=power", delay = "12 s" }')
        return path

    whole = [f._replace(inputs=np.array([1 + 0.05 * math.sin(k / 3)])) for k, f in enumerate(frames(0, 90))]
    with Served(config("unbroken")) as unbroken:
        unbroken.feed(*whole)
        expected = unbroken.numbers()
    with Served(config("broken")) as broken:
        broken.feed(*whole[:40], *whole[44:50])
        crashed = broken.crash_into(tmp_path / "crashed")
    with Served(crashed) as resumed:
        resumed.feed(Backfill(tuple(whole[40:44])), *whole[50:])
        assert resumed.numbers() == expected


def test_a_composite_is_compared_with_the_mean_over_its_time(command):
    x, drawn = response(STEPS + 1), MINUTES[60::40]
    means = [np.trapezoid(x[k - 40 : k + 1]) / 40 for k in drawn]
    write("lab.csv", sampled_at=60 * drawn, x=means)
    settings = "inputs.u.accuracy = 0\nparameters.b = { std = 1, drift = 0.01 }\nlab.x = { std = 0.05%s }"
    errors = [
        np.abs(
            numbers(replayed(command, settings % key, "--lab", "lab.csv", u=STEPS), "x")[200:, 0] - x[200:]
        )
        for key in (', composite = "40 min"', "")
    ]
    assert errors[0].max() < 0.15 and errors[1].max() > 0.5


def test_a_stop_raises_no_alarm_teaches_nothing_and_keeps_what_was_learned(command):
    x, stopped = noisy(response(STEPS + 1)), (MINUTES >= 200) & (MINUTES < 300)
    settings = """running = { column = "u", above = 1 }
        inputs.u.accuracy = 0
        measurements.x = { std = 0.05, accuracy = 0, low = 1 }
        parameters.b = { std = 1, drift = 0.01 }
        alarms.limits.x.low = 5"""
    rows = replayed(command, settings, u=np.where(stopped, 0, STEPS), x=np.where(stopped, 0, x))
    assert read_csv(Path("out/alarms.csv")) == []
    time, b, std = numbers(rows, "time", "b", "b_std").T
    after = np.argmax(time >= 300 * 60)
    assert time[after - 1] <= 200 * 60 and abs(b[after - 1] - 1) < 2 * std[after - 1]
    assert (b[after], std[after]) == pytest.approx((b[after - 1], std[after - 1]), rel=0.01)
    assert abs(float(rows[-1]["x"]) - x[-1]) < 0.2 and rows[-1]["quality"] == "good"


@pytest.mark.parametrize(("first", "second"), [("A200", " b7"), ("1", "2")])
def test_each_grade_has_its_own_limits(command, first, second):
    settings = f"""grade.column = "recipe"
        inputs.u = {{}}
        grades.{first}.x = {{ low = 9, high = 11 }}
        grades.{second.strip().upper()}.x = {{ low = 13, high = 15 }}"""
    u = np.where(MINUTES < 200, 10.0, 14.0)
    replayed(command, settings, u=u, recipe=np.where(MINUTES < 200, first, second))
    (alarm,) = read_csv(Path("out/alarms.csv"))
    assert (alarm["kind"], alarm["subject"]) == ("limit", "x")
    assert 200 * 60 <= float(alarm["raised_at"]) < float(alarm["cleared_at"]) < 230 * 60


def test_what_a_tag_shows_during_a_stop_does_not_act_after_it(command):
    stopped = (MINUTES >= 200) & (MINUTES < 300)
    settings = 'running = { column = "on", above = 1 }\ninputs.u.delay = "20 min"'
    rows = replayed(command, settings, u=np.where(stopped, 0, 10), **{"on [t/h]": np.where(stopped, 0, 20)})
    assert_allclose(numbers(rows, "x"), 10, rtol=0.01)


def test_a_mistyped_grade_is_pointed_out(command):
    prepare('grade.column = "g"\ninputs.u = {}\ngrades.A20.x.low = 1', u=STEPS, g=["A200"] * 400)
    assert "none is of A20." in command("replay", "config.toml", "plant.csv", "--out", "out")


def test_a_stopped_plant_is_said_to_be_so(tmp_path):
    config = configure(tmp_path, 'running.tag = "nsu=urn:polysense:simulator;s=on"')
    with Served(config) as service:
        service.feed(*frames(0, 20), *frames(20, 30, running=False))
        estimate = service.http.get(f"{SENSOR}/estimate").json()
        assert estimate["quality"] == "bad" and "stopped" in " ".join(estimate["reasons"])


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ('inputs.u.delay = "3 d"', "over 2000 intervals"),
        ("grades.A.x.low = 1", "Add grade ="),
        ('running.column = "u"\nbatch.column = "u"', "Keep one"),
        ('running = { column = "u", above = 5, below = 3 }', "would never run"),
        ('grade.column = "g"\ngrades.A.y.low = 1', "grades.A"),
    ],
)
def test_mistakes_are_named(command, settings, said):
    prepare(settings)
    assert said in command("check", "config.toml", status=2)


def test_a_replay_smoothed_in_pieces_is_that_smoothed_at_once(command, monkeypatch):
    settings = """max_lab_delay = "10 min"
        alarms.enabled = false
        inputs.u = {}
        measurements.x = { std = 0.05, accuracy = 0 }"""
    columns = {"u": STEPS, "x": noisy(response(STEPS))}
    whole = replayed(command, settings, "--smooth", view="smoothed", **columns)
    monkeypatch.setattr("service.offline.smoothing._PIECE", 150)
    monkeypatch.setattr("service.offline.replay._UPDATES_BETWEEN_FLUSHES", 7)
    pieces = replayed(command, settings, "--smooth", view="smoothed", **columns)
    assert_allclose(numbers(pieces, "time", "x"), numbers(whole, "time", "x"), atol=0.01)
    revised = replayed(command, settings, view="revised", **columns)
    errors = [np.std(numbers(rows, "x")[:, 0] - response(STEPS)) for rows in (whole, revised)]
    assert errors[0] < 0.8 * errors[1] and not Path("out/smoothed.csv").exists()
