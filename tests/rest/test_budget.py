"""The error budget, the learned noise levels and the widening, as they reach a client."""

import threading

import pytest

from service.store.journal import Request
from tests.rest.test_metrics import parsed
from tests.support.site import SENSOR, Served, configure, frames

KINDS = {"input", "measurement", "constant", "parameter", "balance", "noise"}


def test_the_budget_adds_up_and_an_unknown_variable_is_told_the_choices(tmp_path):
    with Served(configure(tmp_path)) as service:
        http = service.http
        early = http.get(f"{SENSOR}/budget")
        assert (early.status_code, "No estimate yet" in early.json()["detail"]) == (503, True)
        service.feed(*frames(0, 20))
        for query, variable in ({}, "wall"), ({"variable": "lag"}, "lag"):
            budget = http.get(f"{SENSOR}/budget", params=query).raise_for_status().json()
            shares = [source["share"] for source in budget["shares"]]
            assert (budget["variable"], sum(shares)) == (variable, pytest.approx(1))
            assert shares == sorted(shares, reverse=True)
            assert all(source["kind"] in KINDS and source["label"] for source in budget["shares"])
        unknown = http.get(f"{SENSOR}/budget", params={"variable": "wal"})
        assert (unknown.status_code, "Choose from: T, wall, lag" in unknown.json()["detail"]) == (422, True)


def test_a_budget_runs_between_entries_once_for_each_and_cannot_stop_the_sensor(tmp_path, monkeypatch):
    with Served(configure(tmp_path)) as service:
        runner, calls, release = service.runner, [], threading.Event()

        def budget(_):
            calls.append(threading.current_thread().name)
            raise ArithmeticError

        monkeypatch.setattr(runner.sensor, "budget", budget)
        runner.observers.append(lambda *_: release.wait(60))
        runner.submit(Request(frames(0, 1)[0]))
        answers = [runner.budget("wall") for _ in range(5)]
        release.set()
        assert ([answer.result(60) for answer in answers], calls) == ([None] * 5, ["sensors"])
        service.feed(*frames(1, 2))
        assert service.http.get(f"{SENSOR}/budget").status_code == 503
        assert (len(calls), runner.errors, runner.failure) == (2, 2, "")


def test_noise_levels_and_widening_are_in_the_metrics_and_the_record(tmp_path, monkeypatch):
    with Served(configure(tmp_path)) as service:
        service.feed(*frames(0, 20))
        sensor, http = service.runner.sensor, service.http
        assert http.get(f"{SENSOR}/record").json()["assays"]["wall"]["widened_by"] == 1
        monkeypatch.setattr(sensor, "widening", lambda: {"wall": 1.5})
        assert http.get(f"{SENSOR}/record").json()["assays"]["wall"]["widened_by"] == 1.5
        samples = parsed(http.get("/metrics").text)
        assert [s.value for s in samples if s.name == "polysense_interval_widening_ratio"] == [1.5]
        learned = [s for s in samples if s.name == "polysense_noise_level_ratio"]
        assert learned
        assert {(s.labels["kind"], s.labels["subject"], s.value) for s in learned} == {*sensor.noise_levels()}
