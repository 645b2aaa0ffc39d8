"""Kills one service again and again under lab traffic, beside a twin on the same plant that is left alone."""

import asyncio
import contextlib
import dataclasses
import itertools
import random
import threading
import time
from datetime import UTC, datetime

import httpx
import numpy as np

import simulator
from service.times import iso
from tests.support.product import Running, free_port, wait_for
from tests.support.site import START, on_a_thread

SENSOR = "/api/v1/sensors/r101"
# The demo's second grade crosses this limit, and the last is on from the start.
LIMITS = "\n[sensors.r101.alarms.limits]\nT = { low = 345 }\nMn = { high = 1000 }\n"


class Plant:
    """The demo's reactor. It holds its first row until `go` is set, and its last once `halt` is."""

    def __init__(self, speed):
        self.scenario, self.go, self.halt = (
            simulator.load_scenario("mma_cstr/demo"),
            *(threading.Event() for _ in "gh"),
        )
        recording = simulator.record(self.scenario)
        rows = itertools.takewhile(lambda _: not self.halt.is_set(), recording.rows)
        recording = dataclasses.replace(recording, rows=rows, start=datetime.fromtimestamp(START, UTC))
        self.server = simulator.PlantServer(recording, "opc.tcp://127.0.0.1:0", speed)
        self.ended = False

    @contextlib.asynccontextmanager
    async def running(self):
        async def play():
            while not self.go.is_set():
                await asyncio.sleep(0.02)
            await self.server.play()
            self.ended = True

        async with self.server:
            playing = asyncio.create_task(play())
            yield
            playing.cancel()


class Traffic:
    """Enters and withdraws results, and acknowledges alarms. What got no answer is sent again."""

    def __init__(self, plant, victim, twin, seed):
        self._plant, self._victim, self._twin, self._random = plant, victim, twin, random.Random(seed)
        self.entered, self.withdrawn, self.acknowledged, self.alarms = set(), set(), {}, {}
        self.published = {}
        self._open = None

    def run(self, stop):
        while not stop.is_set() or self._open:
            with contextlib.suppress(httpx.TransportError):
                self._step()
            time.sleep(0.05)

    def _step(self):
        self._open = self._open or self._next_request()
        method, path, body = self._open
        name = self._victim.request(method, path, json=body).raise_for_status().json()["id"]
        (self.entered if body else self.withdrawn).add(name)
        self._twin.request(method, path, json=body).raise_for_status()
        self._open = None
        for alarm in self._victim.get("/api/v1/alarms").json():
            self.alarms[alarm["id"]] = alarm["raised_at"]
            if not alarm["acknowledged_at"]:
                answer = self._victim.post(f"/api/v1/alarms/{alarm['id']}/ack").raise_for_status()
                self.acknowledged[alarm["id"]] = answer.json()["acknowledged_at"]
        recent = {"start": iso(START + self._plant.server.time - 120)}
        for row in self._victim.get(f"{SENSOR}/history", params=recent).json()["rows"]:
            self.published.setdefault(row["time"], row)

    def _next_request(self):
        name = f"lims-{len(self.entered)}"
        last = f"lims-{len(self.entered) - 1}"
        if self.entered and last not in self.withdrawn and self._random.random() < 0.2:
            return "DELETE", f"{SENSOR}/lab/{last}", None
        sampled_at = START + round(max(0, self._plant.server.time - self._random.uniform(0, 600)))
        at = {"start": iso(sampled_at - 30), "limit": 1}
        rows = self._twin.get(f"{SENSOR}/history", params=at).json()["rows"]
        mn = (rows[0] if rows else self._twin.get(f"{SENSOR}/estimate").json())["values"]["Mn"]["value"]
        values = {"Mn": mn * self._random.gauss(1, 0.01)}
        return "POST", f"{SENSOR}/lab", {"id": name, "sampled_at": iso(sampled_at), "values": values}


def history(http, view):
    rows, page = [], {"next": f"{SENSOR}/history?view={view}"}
    while page["next"]:
        page = http.get(page["next"]).json()
        rows += page["rows"]
    return rows


def kill_rounds(folder, rounds, speed, seed=0):
    """Gives the counts of what was done, and of what went wrong."""
    plant, chance, stop = Plant(speed), random.Random(seed), threading.Event()
    with contextlib.ExitStack() as stack:
        stack.enter_context(on_a_thread(plant.running()))
        configs, clients = [], []
        for name in "victim", "twin":
            listen = f"127.0.0.1:{free_port()}"
            configs.append(folder / name / "config.toml")
            configs[-1].parent.mkdir()
            configs[-1].write_text(simulator.sensor_config(plant.scenario, plant.server.url, listen) + LIMITS)
            clients.append(
                stack.enter_context(httpx.Client(base_url=f"http://{listen}", timeout=60, trust_env=False))
            )
        service, other = (stack.enter_context(Running("serve", config)) for config in configs)
        for running in service, other:
            running.said("first estimate")
        plant.go.set()
        traffic, failures = Traffic(plant, *clients, seed), []
        threading.excepthook, hook = failures.append, threading.excepthook
        stack.callback(setattr, threading, "excepthook", hook)
        thread = threading.Thread(target=traffic.run, args=(stop,), daemon=True)
        thread.start()
        afresh = 0
        for number in range(rounds):
            # One kill in five falls into the recovery from the one before.
            early = number % 5 == 1
            service.said("Store: " if early else "Serving on")
            time.sleep(chance.uniform(0, 0.3 if early else 2.5))
            service.process.kill()
            service.process.wait()
            afresh += "afresh" in service.log or "Traceback" in service.log
            service = stack.enter_context(Running("serve", configs[0]))
        service.said("Serving on")
        stop.set()
        thread.join(120)
        assert not failures, failures[0].exc_value
        until = plant.server.time + 90
        wait_for(lambda: plant.server.time > until, "the plant to pass the last sample")
        plant.halt.set()
        wait_for(lambda: plant.ended, "the plant to halt")
        for http in clients:
            wait_for(lambda http=http: _has_caught_up(http, START + plant.server.time), "the last frame")
        return _compare(traffic, *clients, afresh)


def _has_caught_up(http, last):
    pending = any(result["status"] == "pending" for result in _results(http))
    return http.get(f"{SENSOR}/estimate").json().get("time") == iso(last) and not pending


def _results(http):
    return http.get(f"{SENSOR}/lab", params={"limit": 10_000}).json()


def _compare(traffic, victim, twin, afresh):
    results, twin_results = ({r["id"]: r["status"] for r in _results(http)} for http in (victim, twin))
    alarms = {alarm["id"]: alarm for alarm in victim.get("/api/v1/alarms").json()}
    audit = victim.get("/api/v1/audit", params={"limit": 10_000}).json()
    published = {row["time"]: row for row in history(victim, "published")}
    ours, theirs = ({row["time"]: row["values"] for row in history(h, "revised")} for h in (victim, twin))
    shared = sorted(ours.keys() & theirs.keys())
    a, b = (np.array([[v["value"] for v in rows[t].values()] for t in shared]) for rows in (ours, theirs))
    by_subject = sorted(alarms.values(), key=lambda a: (a["kind"], a["subject"], a["raised_at"]))
    done = {
        "frames": len(theirs),
        "results entered": len(traffic.entered),
        "results withdrawn": len(traffic.withdrawn),
        "alarms": len(alarms),
        "alarms of the twin": len(twin.get("/api/v1/alarms").json()),
        "acknowledgements": len(traffic.acknowledged),
        "largest relative difference of revised estimates": float(np.abs(a / b - 1).max()),
    }
    wrong = {
        "fresh starts or tracebacks": afresh,
        "results lost": len(traffic.entered - results.keys()),
        "withdrawals lost": sum(results.get(name) != "withdrawn" for name in traffic.withdrawn),
        "results unlike the twin's": len(set(results.items()) ^ set(twin_results.items())),
        "acknowledgements lost": sum(
            alarms.get(name, {}).get("acknowledged_at") != at for name, at in traffic.acknowledged.items()
        ),
        "alarms lost": sum(
            alarms.get(name, {}).get("raised_at") != at for name, at in traffic.alarms.items()
        ),
        "alarms duplicated": sum(
            (one["kind"], one["subject"]) == (two["kind"], two["subject"])
            and (one["cleared_at"] or "9") > two["raised_at"]
            for one, two in itertools.pairwise(by_subject)
        ),
        "audit lines duplicated": len(audit) - len({(line["action"], line["subject"]) for line in audit}),
        "published rows changed or lost": sum(
            published.get(t) != row for t, row in traffic.published.items()
        ),
        "revised rows missing or extra": len(ours.keys() ^ theirs.keys()),
    }
    return done, wrong
