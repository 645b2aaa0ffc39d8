"""`import polysense` against the commands, and its refusals."""

import json
from datetime import datetime
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient
from numpy.testing import assert_allclose

import polysense
import simulator
from estimators import Channel, Frame, Prior, Setup, Spread, make_estimator
from simulator.export import write_run
from tests.support import linear
from tests.support.product import REPOSITORY

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LAG = polysense.Model(
    name="lag",
    states={"x": polysense.Variable(10.0, std=0.5, drift=1)},
    inputs={"u": polysense.Variable(10.0)},
    rates=lambda v: {"x": (v.u - v.x) / 100},
)
CONFIG = {"model": LAG, "interval": "10 s", "inputs": {"u": {}}, "lab": {"x": {"std": np.float64(0.1)}}}
SECONDS, STEPS = 10 * np.arange(60), np.repeat([10.0, 12.0, 9.0], 20)
DATES = pd.Timestamp("2025-03-30 01:55") + pd.to_timedelta(SECONDS, "s")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The demo's first 100 minutes, which have a grade change, late results and an alarm."""
    folder = tmp_path_factory.mktemp("run")
    write_run(simulator.load_scenario("mma_cstr/plant"), folder)
    data = pd.read_csv(folder / "plant.csv", index_col="time", parse_dates=True)[:200]
    lab = pd.read_csv(folder / "lab.csv", parse_dates=["sampled_at", "reported_at"])
    lab = lab[lab["reported_at"] < data.index[-1]]
    data.to_csv(folder / "plant.csv")
    lab.to_csv(folder / "lab.csv", index=False)
    return folder, data, lab, polysense.replay(folder / "config.toml", data, lab=lab)


def test_dataframes_give_the_commands_numbers(run, command):
    folder, data, lab, result = run
    command(
        "replay", folder / "config.toml", folder / "plant.csv", "--lab", folder / "lab.csv", "--out", "out"
    )
    for name in "estimates", "revised":
        expected = pd.read_csv(f"out/{name}.csv")
        pd.testing.assert_frame_equal(
            getattr(result, name).drop(columns="time"), expected.drop(columns="time")
        )
    assert list(result.estimates["time"]) == list(data.index)
    assert list(result.alarms["subject"]) == list(pd.read_csv("out/alarms.csv")["subject"]) == ["m_I"]
    assert list(result.lab["Mn"].dropna()) == list(lab["Mn"].dropna())
    assert result.summary["lab_scores"] == json.loads(Path("out/summary.json").read_text())["lab_scores"]
    assert "polysense-" not in str(result.summary) and "Quality: " in repr(result)


def test_frame_by_frame_gives_replays_numbers_through_a_saved_state(run):
    folder, data, lab, result = run
    config = folder / "config.toml"
    sensor, found = polysense.SoftSensor(config), []
    names = {signal.headers[0]: key for key, signal in sensor._signals.items()}
    for k, (time, row) in enumerate(data.rename(columns=names).iterrows()):
        for _, due in lab[
            (lab["reported_at"] <= time) & (lab["reported_at"] > data.index[max(k - 1, 0)])
        ].iterrows():
            sensor.add_lab(due["sampled_at"], {"Mn": due["Mn"], "X": due["X"]})
        estimate = sensor.step(time, row)
        found.append((estimate["Mn"].value, estimate["Mn"].std))
        if k % 45 == 0:
            sensor = polysense.SoftSensor(config, state=sensor.save())
    assert_allclose(found, result.estimates[["Mn", "Mn_std"]], rtol=1e-9)
    assert estimate.time == data.index[-1] and list(sensor.alarms["subject"]) == ["m_I"]
    held, tried = sensor.forecast("1 h"), sensor.forecast(3600, {"F_I": [{"after": "5 min", "value": 6}]})
    assert tried["Mn"].iloc[-1] < 0.9 * held["Mn"].iloc[-1] and held["time"].iloc[-1] == time + pd.Timedelta(
        "1h"
    )
    assert sensor.outlook(inputs={"F_I": 6})["text"][0].startswith("Out of specification")


@pytest.mark.parametrize(
    ("data", "sampled_at"),
    [
        (pd.DataFrame({"u": STEPS}, index=SECONDS), 300),
        (pd.DataFrame({"time": SECONDS, "u": STEPS}, index=np.arange(60) + 7), 300),
        (pd.DataFrame({"u": STEPS}, index=pd.to_timedelta(SECONDS, "s")), 300),
        (pd.DataFrame({"u": STEPS}, index=DATES), DATES[30]),
        (pd.DataFrame({"when": DATES, "u": STEPS.astype(object)}), DATES[30]),
        (
            pd.DataFrame({"u": STEPS}, index=DATES.tz_localize("UTC").tz_convert("Asia/Tokyo")),
            DATES[30].tz_localize("UTC"),
        ),
    ],
)
def test_the_time_may_be_the_index_or_a_column(data, sampled_at):
    result = polysense.replay(CONFIG, data, pd.DataFrame({"x": [11.0]}, index=[sampled_at]))
    assert list(result.lab["status"]) == ["applied"] and result.lab["sampled_at"][0] == sampled_at
    assert result.revised["time"][30] == sampled_at and result.revised["x"][30] == pytest.approx(11, abs=0.1)
    assert result.lab["x_expected"][0] == pytest.approx(12 - 2 / np.e, abs=0.01)


def test_rows_may_be_shuffled_but_their_numbers_are_no_times():
    data = pd.DataFrame({"u": np.tile(STEPS, 10)}, index=pd.date_range("2025-01-01", periods=600, freq="min"))
    config = CONFIG | {"interval": "1 min"}
    shuffled, ordered = (
        polysense.replay(config, each).estimates for each in (data.sample(frac=1, random_state=1), data)
    )
    pd.testing.assert_frame_equal(shuffled, ordered)
    with pytest.raises(polysense.UserError, match="time"):
        polysense.replay(config, data.reset_index(drop=True).drop([3]))


def test_a_tuning_of_a_model_object_can_be_compared_and_saved(tmp_path):
    data = pd.DataFrame({"u": STEPS}, index=SECONDS)
    truth = polysense.replay(CONFIG, data).estimates[["time", "x"]]
    lab = pd.DataFrame(
        {"sampled_at": truth["time"], "x": truth["x"] + np.random.default_rng(0).normal(0, 0.5, 60)}
    )
    tuned = polysense.tune(CONFIG, data, lab, keep="drift")
    assert tuned["sensors"]["sensor"]["model"] is LAG and CONFIG["lab"]["x"]["std"] == 0.1
    assert tuned["sensors"]["sensor"]["lab"]["x"]["std"] == pytest.approx(0.5, rel=0.25)
    scores = polysense.compare(tuned, data, lab, truth=truth, estimators="ukf", score_from=300).scores
    assert scores.loc["ukf", "x"] < 0.5 * scores.loc["hold last value", "x"]
    with pytest.raises(polysense.UserError, match="cannot be saved"):
        tuned.save(tmp_path / "tuned.toml")
    (tmp_path / "lag.py").write_text("from tests.library.test_library import LAG as model")
    tuned.save(tmp_path / "tuned.toml", model="lag.py:model")
    assert polysense.SoftSensor(tmp_path / "tuned.toml").step(0, {"u": 10})["x"].value == pytest.approx(10)


def test_a_mistake_has_the_commands_message(run, command):
    folder, data, *_ = run
    wrong = data.rename(columns={"R101.FIC101.PV": "flow"})
    wrong.to_csv("data")
    with pytest.raises(polysense.UserError) as refusal:
        polysense.replay(folder / "config.toml", wrong)
    assert f"Error: {refusal.value}" in command(
        "replay", folder / "config.toml", "data", "--out", "o", status=2
    )


@pytest.mark.parametrize(
    ("act", "said"),
    [
        (lambda s: s.step(20, {"u": 1}), "not after the last step"),
        (lambda s: s.step(30, {"U": 1}), 'Did you mean "u"'),
        (lambda s: s.step(30, {"x": 1}), "add_lab"),
        (lambda s: s.step(30, {"u": "1"}), "Give a number"),
        (lambda s: s.step(datetime.fromisoformat("2025-01-01"), {}), "Use one form"),
        (lambda s: s.add_lab(10, {"x": np.nan}), "Give a number"),
        (lambda s: s.withdraw("none"), "no lab result"),
        (lambda s: s.forecast("soon"), "not a duration"),
        (lambda s: s.forecast("1 min", {"u": [{"at": 3}]}), "give a number, or a list"),
        (lambda s: s.forecast("1 min", {"u": [{"value": "more"}]}), "give a number, or a list"),
        (lambda s: polysense.SoftSensor(CONFIG, state=s.save()[:-1]), "damaged"),
        (lambda s: polysense.SoftSensor(CONFIG | {"intervall": "1 s"}), 'Did you mean "interval"'),
        (lambda s: polysense.replay(CONFIG, [[1, 2]]), "Give a pandas DataFrame"),
    ],
)
def test_mistakes_are_refused_and_leave_the_sensor_as_it_was(act, said):
    sensor = polysense.SoftSensor(CONFIG)
    sensor.step(20, {"u": 10})
    before = sensor.save()
    with pytest.raises(polysense.UserError, match=said):
        act(sensor)
    assert sensor.save() == before


def test_a_numbered_result_does_not_replace_one_that_the_caller_named():
    sensor = polysense.SoftSensor(CONFIG)
    sensor.step(0, {"u": 10})
    ids = [sensor.add_lab(0, {"x": 10.1}, id).id for id in ("2", 1, None, None)]
    assert ids == ["2", "1", "3", "4"] and sensor.withdraw(1).status == "withdrawn"


def test_times_come_back_in_the_form_of_the_accepted_steps():
    sensor, now = polysense.SoftSensor(CONFIG), pd.Timestamp("2025-01-01", tz="Asia/Tokyo")
    with pytest.raises(polysense.UserError):
        sensor.step(0, {"U": 10})
    sensor.step(now, {"u": 10})
    sensor.add_lab(now.tz_convert("UTC"), {"x": 10})
    assert sensor.estimate.time.isoformat() == now.isoformat()


def test_numpy_durations_count_in_their_own_unit():
    sensor = polysense.SoftSensor(CONFIG)
    assert sensor.step(np.timedelta64(20 * 10**9, "ns"), {"u": 10}).time == 20
    assert sensor.forecast(np.timedelta64(2, "m"))["time"].iloc[-1] == 140
    assert sensor.outlook()["text"].empty


def test_the_low_level_names_check_what_they_are_given():
    with pytest.raises(ValueError, match='Did you mean "leak"'):
        Setup(linear.MODEL, priors={"leek": Prior(std=0.1)})
    assert Channel("a", 0.1) == Channel("a", Spread(0.1)) and Prior(std="2 %").std == Spread(2, percent=True)
    ukf, inputs = make_estimator("ukf", Setup(linear.MODEL, (Channel("a", 0.1),))), np.zeros(1)
    belief = ukf.begin(ukf.system.prior(10.0, inputs))
    with pytest.raises(ValueError, match="is before the belief"):
        ukf.step(belief, Frame(5.0, inputs, np.ones(1)))
    with pytest.raises(ValueError, match="2 readings"):
        ukf.step(belief, Frame(15.0, inputs, np.ones(2)))


def test_the_notebook_runs_and_shows_its_plot_and_progress(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(REPOSITORY))
    notebook = nbformat.read(REPOSITORY / "examples/tutorial/sensor.ipynb", 4)
    shown = [
        output.get("data", {})
        for cell in NotebookClient(notebook).execute().cells
        for output in cell.get("outputs", ())
    ]
    assert any("application/vnd.plotly.v1+json" in each for each in shown)
    assert {"text/plain": "Fitting: 100 %"} in shown
