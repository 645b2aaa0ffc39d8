"""A change of the configuration, over a restart and while the service runs."""

import os
import signal
import tomllib

import numpy as np
import pytest
import tomlkit

import polysense
import simulator
from benchmarks.runs import config_for, merged, simulated
from service.sensing.laboratory import lab_result
from service.times import iso
from simulator.recording import tag_values
from tests.support.product import Running, wait_for
from tests.support.site import SENSOR, START, Served, configure, edit, frames, lab, link_change

CHANGES = {
    "tuning": ("config.toml", "std = 0.5", "std = 0.6"),
    "estimator": ("config.toml", "interval", 'estimator = "pf"\ninterval'),
    "output": ("tank.py", '"lag"', '"delay"'),
    "states": ("tank.py", 'states={"T"', 'states={"spare": Variable(1.0), "T"'),
    "input": ("tank.py", 'inputs={"power"', 'inputs={"draught": Variable(0.0), "power"'),
}


def by_name(runner):
    return {
        q.name: (value, std)
        for q, value, std in zip(runner.quantities, *runner.current.estimate[1:3], strict=True)
    }


@pytest.mark.parametrize("crash", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_sensor_goes_on_from_what_it_had_learned(tmp_path, caplog, change, crash):
    with Served(config := configure(tmp_path / "first")) as service:
        service.feed(*frames(0, 60))
        service.http.post(f"{SENSOR}/lab", json=lab("a", 50, 304.8)).raise_for_status()
        before = by_name(service.runner)
        config = service.crash_into(tmp_path / "crashed") if crash else config
    file, old, new = CHANGES[change]
    edit(config.with_name(file), old, new)
    edit(config.with_name("tank.py"), 'v: {"T"', 'v: {"spare": 0, "T"' if change == "states" else 'v: {"T"')
    with Served(config) as service:
        after, inputs = by_name(service.runner), np.array([0.0, 1.0][-1 - (change == "input") :])
        assert "afresh" not in caplog.text and before["wall"][1] < 0.5
        for name in "T", "wall":
            assert after[name] == pytest.approx(
                before[name], abs=0.1 if crash or change == "estimator" else 1e-9
            )
        service.feed(*(frame._replace(inputs=inputs) for frame in frames(60, 70)))
        assert service.http.post(f"{SENSOR}/lab", json=lab("b", 40, 304.7)).json()["status"] == "applied"
        if change != "estimator":
            rows = service.http.get(f"{SENSOR}/history?view=smoothed").json()["rows"]
            assert all(abs(row["values"]["T"]["value"] - 304) < 1 for row in rows) and len(rows) == 70
        assert service.runner.current.quality == "good" and len(service.numbers("published")) == 70


def test_a_sensor_that_is_changed_between_batches_keeps_its_last_estimate(tmp_path):
    with Served(
        config := configure(tmp_path, 'batch = { tag = "nsu=urn:polysense:simulator;s=on" }')
    ) as service:
        service.feed(*frames(0, 20), *frames(20, 25, running=False))
        before = by_name(service.runner)
    edit(config, "std = 0.5", "std = 0.6")
    with Served(config) as service:
        assert by_name(service.runner) == before
        assert service.site.current("tank").reasons[0].startswith("No batch is running")


def test_results_keep_the_values_of_an_assay_that_is_removed(tmp_path):
    with Served(config := configure(tmp_path, "lab.T = { std = 0.1 }")) as service:
        service.feed(*(each._replace(readings=each.readings[[0, 1, 1]]) for each in frames(0, 30)))
        values = {"wall": 304.1, "T": 350.0}
        service.feed(lab_result(service.runner.plan, "a", START + 20, START + 29, values))
    edit(config, "lab.T = { std = 0.1 }", "")
    with Served(config) as service:
        service.feed(*frames(30, 32))
        record = service.store.lab.find("tank", "a")
        assert (record.status, record.result.values, service.runner.errors) == ("applied", values, 0)


def test_an_alarm_and_its_parameter_outlast_a_retuning_but_not_a_change_of_unit():
    scenario = simulator.load_scenario("mma_cstr/plant")
    names = {tag.identifier: name for name, tag in scenario.tags.items()} | {"R101.GRADE": "grade"}
    rows = [
        (each.time, {names[tag]: x for tag, x in tag_values(scenario, each).items()})
        for each in simulated(scenario, 0, 200)
    ]
    sensor = polysense.SoftSensor(config_for(scenario))
    for row in rows[:170]:
        before = sensor.step(*row)
    retuned = config_for(scenario, parameters={"m_t": {"std": 0.05}, "m_fm": None}, estimator="ekf")
    sensor, (alarm,) = polysense.SoftSensor(retuned, state=sensor.save()), sensor.alarms.itertuples()
    assert (
        sensor.estimate["m_I"].value == pytest.approx(before["m_I"].value, rel=0.02)
        and before["m_I"].value < 0.85
    )
    assert sensor.estimate["m_t"][:2] == pytest.approx((1, 0.05))
    for row in rows[170:]:
        sensor.step(*row)
    assert list(sensor.alarms["raised_at"]) == [alarm.raised_at] and sensor.alarms["cleared_at"].isna().all()

    def tank(unit):
        model = polysense.Model(
            name="m", states={"x": polysense.Variable(1.0, unit)}, rates=lambda _: {"x": 0}
        )
        return {"model": model, "interval": "1 s", "measurements": {"x": {"std": 0.01}}}

    (sensor := polysense.SoftSensor(tank("m"))).step(0, {"x": 1.08})
    assert (
        sensor.estimate["x"].value
        > 1.05
        > polysense.SoftSensor(tank("cm"), state=sensor.save()).estimate["x"].value
    )


def test_a_shadow_takes_the_same_results_and_raises_no_alarm(tmp_path):
    more = """alarms.limits.T.high = 300
        [sensors.trial]
        shadow_of = "tank"
        lab.wall.unit = "degC"
        alarms.limits.T.high = 300"""
    with Served(configure(tmp_path, more)) as service:
        shadow, http = service.site.runners["trial"], service.http
        for runner in service.runner, shadow:
            service.runner = runner
            service.feed(*frames(0, 30))
        http.post(f"{SENSOR}/lab", json=lab("a", 20, 304.5)).raise_for_status()
        (result,) = wait_for(
            lambda: [x for x in http.get("/api/v1/sensors/trial/lab").json() if x["status"] == "applied"]
        )
        assert result["assays"]["wall"]["value"] == pytest.approx(304.5) and result["sampled_at"] == iso(
            START + 20
        )
        assert [alarm["sensor"] for alarm in http.get("/api/v1/alarms").json()] == ["tank"]
        http.delete(f"{SENSOR}/lab/a").raise_for_status()
        wait_for(lambda: http.get("/api/v1/sensors/trial/lab").json()[0]["status"] == "withdrawn")


def test_a_shadow_is_compared_on_the_results_that_both_had_after_a_first_correction(tmp_path):
    more = '[sensors.trial]\nshadow_of = "tank"\nstates.wall = { initial = 330, std = 30 }'
    with Served(configure(tmp_path, more)) as service:
        live, shadow = service.site.runners.values()

        def run(first, after, *runners):
            """With a result at the end."""
            for service.runner in runners:
                service.feed(*frames(first, after + 1))
            result = lab_result(live.plan, str(after), START + after - 1, START + after, {"wall": 304.1})
            # The live sensor passes it on, and the shadow has then handled it by its next entry.
            for service.runner, entry in (live, result), (shadow, link_change(0, "")):
                service.feed(entry)

        run(0, 10, live)
        for first, after in (20, 21), (22, 40), (41, 60):
            run(first, after, live, shadow)
        status = service.http.get("/page/sensors/tank/status").json()
        (comparison,) = status["comparisons"]
        ours, theirs = comparison["assays"]["wall"]
        assert (status["record"]["assays"]["wall"]["results"], ours["results"], theirs["results"]) == (
            4,
            2,
            2,
        )
        assert (
            theirs["rmse"]
            < 0.5
            < 5
            < service.http.get("/api/v1/sensors/trial/record").json()["assays"]["wall"]["rmse"]
        )
        (mirrored,) = service.http.get("/page/sensors/trial/status").json()["comparisons"]
        assert mirrored == {"sensor": "tank", "assays": {"wall": [theirs, ours]}}


def test_a_reload_touches_only_what_differs_and_no_sensor_misses_a_step(tmp_path):
    scenario, path = simulator.load_scenario("mma_cstr/healthy"), tmp_path / "config.toml"
    with Running(
        "simulate", "mma_cstr/healthy", "--listen", "opc.tcp://127.0.0.1:0", "--speed", 200
    ) as plant:
        document = tomllib.loads(simulator.sensor_config(scenario, plant.opcua_url(), "127.0.0.1:0"))
        whole = document["sensors"].pop("r101")
        base = merged(whole, {"measurements": {"T_j": None}, "states": {"T_j": None}})

        def write(more=None, **sensors):
            path.write_text(tomlkit.dumps(document | {"sensors": {"kept": base, **sensors}} | (more or {})))

        def times(name, view="published"):
            rows = http.get(f"/api/v1/sensors/{name}/history?view={view}").json()["rows"]
            return np.array([row["time"][:-1] for row in rows], "datetime64[s]").astype(float)

        def goes_on(*names):
            for name in names:
                count = len(times(name))
                wait_for(lambda name=name, count=count: len(times(name)) > count + 3)

        write(changed=base, removed=base)
        with Running("serve", path) as service, service.client() as http:
            goes_on("changed")
            for more, sensor, said in (
                (None, base | {"intervall": "1 s"}, 'Did you mean "interval"'),
                ({"store": {"path": "other.db"}}, base, "needs a restart"),
            ):
                write(more, changed=sensor)
                refusal = http.post("/api/v1/reload")
                assert refusal.status_code == 422 and said in refusal.json()["detail"]
            retuned = merged(base, {"measurements": {"T": {"std": 0.2}}})
            write(changed=retuned, added=whole)
            told = http.post("/api/v1/reload", headers={"X-Operator": "day shift"}).json()
            assert told == {
                "added": ["added"],
                "changed": {"changed": ["measurements.T.std from 0.1 to 0.2"]},
                "removed": ["removed"],
            }
            goes_on("changed", "added")
            if os.name != "nt":
                write(changed=retuned | {"estimator": "ekf"}, trial={"shadow_of": "kept"})
                service.process.send_signal(signal.SIGHUP)
                service.said("reloaded. trial: added")
                goes_on("changed", "trial")
            assert {*np.diff(times("kept")), *np.diff(times("changed", "revised"))} == {30}
            rows = http.get("/api/v1/sensors/changed/history").json()["rows"]
            assert {row["quality"] for row in rows[2:]} == {"good"}
            (line, *_) = http.get("/api/v1/audit?sensor=changed").json()
            assert (line["action"], line["operator"], line["detail"]) == (
                "reloaded",
                "day shift",
                *told["changed"]["changed"],
            )
            metrics = http.get("/metrics").text
            assert 'sensor="changed"' in metrics and 'sensor="removed"' not in metrics
            assert http.get("/api/v1/sensors/removed/estimate").status_code == 404
            assert service.stop() == 0 or os.name == "nt"
            assert "Traceback" not in service.log and "afresh" not in service.log
