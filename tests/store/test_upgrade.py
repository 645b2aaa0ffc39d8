"""A sensor that was stored in format 1 goes on with what it had learned."""

import gzip
import logging
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import simulator
from benchmarks.runs import entries_of, plan_for
from estimators.timeline import Past
from estimators.tracker import Run, Track
from estimators.values import Belief
from service.config.loading import load_configuration
from service.sensing.flatline import FlatlineStats
from service.sensing.sensor import Memory, Sensor, carried_over, tracker_for
from service.sensing.updates import Alarm
from service.sensing.upgrade import retuned
from service.store import Store
from service.store.snapshots import Snapshots
from tests.support.site import SENSOR, Served, edit, frames, lab

KEPT = Path(__file__).with_name("formats") / "1"
SCENARIO = simulator.load_scenario("mma_cstr/demo")


def copy_of_the_kept_store(folder):
    """Gives its configuration's path, and the sensor's stored memory."""
    (folder / "polysense.db").write_bytes(gzip.decompress((KEPT / "polysense.db.gz").read_bytes()))
    shutil.copy(KEPT / "model.txt", folder / "tank.py")
    with closing(Store(folder / "polysense.db")) as store:
        memory = Snapshots("").restore(store.journal.load("tank").snapshot)
    return Path(shutil.copy(KEPT / "config.toml", folder)), memory


def test_the_kept_store_resumes_with_its_mean_and_covariance(tmp_path):
    config, memory = copy_of_the_kept_store(tmp_path)
    plan = load_configuration(config).one(None)
    old = memory.past.head.belief
    new = Sensor(plan, memory).timeline.head.belief
    assert len(new.mean) > len(old.mean) == 2
    assert (new.time, new.mean[:2]) == (old.time, pytest.approx(old.mean))
    assert new.covariance[:2, :2] == pytest.approx(old.covariance)


@pytest.mark.parametrize(
    ("file", "old", "new", "kept"),
    [
        ("config.toml", "std = 0.5", "std = 0.6", {"T": 0, "wall": 1}),
        ("tank.py", '304.0, "K", "Contents"', '304.0, "mK", "Contents"', {"wall": 1}),
        ("tank.py", '"T": Variable', '"wall": None, "T": Variable', {"wall": 1, "T": 0}),
        ("config.toml", "interval", 'fresh_start = "now"\ninterval', {}),
    ],
    ids=["tuning", "unit", "order", "fresh start"],
)
def test_a_change_along_with_the_upgrade_keeps_what_has_its_name_and_unit(
    tmp_path, caplog, file, old, new, kept
):
    caplog.set_level(logging.INFO)
    config, memory = copy_of_the_kept_store(tmp_path)
    edit(tmp_path / file, old, new)
    stored = memory.past.head.belief
    with Served(config) as service:
        assert (f"It goes on with {', '.join(kept)}." if kept else "so it starts afresh") in caplog.text
        if kept:
            estimate, names = service.runner.current.estimate, [q.name for q in service.runner.quantities]
            for name, i in kept.items():
                assert estimate.value[names.index(name)] == pytest.approx(stored.mean[i], abs=1e-9)
                assert estimate.std[names.index(name)] ** 2 == pytest.approx(stored.covariance[i, i])
        service.feed(*frames(85, 95))
        assert service.http.post(f"{SENSOR}/lab", json=lab("before", 70)).json()["status"] == "too_old"
        assert service.store.lab.find("tank", "waiting").status == "applied"
        assert (service.runner.current.quality == "good", service.runner.errors) == (bool(kept), 0)


@pytest.mark.parametrize(
    ("estimator", "retune"),
    [("ukf", False), ({"name": "pf", "particles": 300}, False), ("ukf", True)],
    ids=["ukf", "pf", "retuned"],
)
@pytest.mark.parametrize(
    ("minute", "kind", "subject", "size"),
    [(100, "parameter_change", "m_I", -0.2), (250, "sensor_bias", "T", 0.8)],
)
def test_an_active_alarm_and_the_change_behind_it_are_kept(retune, estimator, minute, kind, subject, size):
    plan, now = plan_for(SCENARIO, estimator=estimator), 60.0 * minute
    instants = [each for each, _ in zip(simulator.simulate(SCENARIO), range(2 * minute + 11), strict=False)]
    frames = [entry for entry in entries_of(SCENARIO, plan, instants) if hasattr(entry, "readings")]
    # Format 1 has the states, the estimated parameters, and an offset for each instrument that has one.
    biases, truth = (subject,) * (kind == "sensor_bias"), instants[-11].truth
    mean = np.array(
        [*(truth[name] for name in (*plan.model.states, *plan.setup.estimated)), *[size] * len(biases)]
    )
    belief = Belief(now, mean, np.diag((1e-4 * mean) ** 2))
    track = Track(Run(0.0, biases=biases), belief, True, heard=now, informed=now)
    alarm = Alarm("old", plan.name, kind, subject, now - 1200, now - 1500, "It changed.", size)
    memory = Memory(Past(checkpoints=[(now, track)], head=track), alarms={(kind, subject): alarm})
    memory.past.frames.append(frames[-11])

    if retune:
        memory.flatlines = {
            name: FlatlineStats(x, now) for name, x in zip(plan.model.inputs, frames[-11].inputs, strict=True)
        }
        columns = tracker_for(plan).published
        plan = plan_for(SCENARIO, estimator=estimator, parameters={"m_t": {"std": 0.01}})
        sensor, _ = carried_over(plan, retuned(memory, [], columns, plan, tracker_for(plan))[0])
    else:
        sensor = Sensor(plan, memory)
    row = [sensor.handle(frame) for frame in frames[-10:]][-1].published
    (kept,) = sensor.memory.alarms.values()
    assert (kept.id, kept.size) == ("old", pytest.approx(size, rel=0.25))
    values = dict(zip((each.name for each in sensor.quantities), row.estimate.value, strict=True))
    assert values["m_I"] == pytest.approx(instants[-1].truth["m_I"], abs=0.05)
    assert values["T"] == pytest.approx(instants[-1].truth["T"], abs=0.3)
