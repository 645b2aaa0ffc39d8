"""Kills one service again and again under lab traffic, beside a twin on the same plant that is left alone."""

import asyncio
import contextlib
import dataclasses
import itertools
import operator
import random
import signal
import threading
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import httpx
import numpy as np
import tomlkit

import simulator
from service.times import iso
from tests.support.product import Running, free_port, wait_for
from tests.support.site import START, on_a_thread

# Whether each has alarms. Reloads change the tuning of the last, and only the description of the others.
SENSORS = {"watched": True, "plain": False, "retuned": True}
# The demo's second grade crosses the first, and the other is crossed from the start.
LIMITS = {"T": {"low": 345}, "Mn": {"high": 1000}}
EQUALITY = "largest relative difference of revised estimates"
RETUNED = "largest difference of the retuned Mn, in standard deviations"
ALL = {"limit": 10_000}


class Plant:
    """The demo's reactor. It holds its first row until `go` is set, and its last once `halt` is."""

    def __init__(self, speed):
        self.scenario = simulator.load_scenario("mma_cstr/demo")
        self.go, self.halt, self.ended = threading.Event(), threading.Event(), False
        recording = simulator.record(self.scenario)
        rows = itertools.takewhile(lambda _: not self.halt.is_set(), recording.rows)
        recording = dataclasses.replace(recording, rows=rows, start=datetime.fromtimestamp(START, UTC))
        self.server = simulator.PlantServer(recording, "opc.tcp://127.0.0.1:0", speed)
        self._instants, self._times, self._mn = simulator.simulate(self.scenario), [], []

    def true_mn(self, elapsed):
        while not self._times or self._times[-1] < elapsed:
            instant = next(self._instants)
            self._times.append(instant.time)
            self._mn.append(instant.truth["Mn"])
        return float(np.interp(elapsed, self._times, self._mn))

    def configure(self, folder):
        """Gives the file, and a client that works across restarts."""
        listen = f"127.0.0.1:{free_port()}"
        document = tomllib.loads(simulator.sensor_config(self.scenario, self.server.url, listen))
        sensor = document["sensors"].pop("r101")
        for name, enabled in SENSORS.items():
            document["sensors"][name] = sensor | {"alarms": {"enabled": enabled, "limits": LIMITS}}
        folder.mkdir(parents=True)
        (folder / "config.toml").write_text(tomlkit.dumps(document))
        return folder / "config.toml", httpx.Client(
            base_url=f"http://{listen}/api/v1", timeout=60, trust_env=False
        )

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
        self.entered, self.withdrawn, self.acknowledged, self.alarms, self.published = [], set(), {}, {}, {}
        self.ending = threading.Event()
        self._open = None

    def run(self):
        while not self.ending.wait(0.05):
            with contextlib.suppress(httpx.TransportError):
                self._step()
        if self._open:
            self._step()

    def _step(self):
        self._open = sensor, name, body = self._open or self._next_request()
        method, path = (
            ("POST", f"/sensors/{sensor}/lab") if body else ("DELETE", f"/sensors/{sensor}/lab/{name}")
        )
        for http in self._victim, self._twin:
            http.request(method, path, json=body).raise_for_status()
        (self.entered.append if body else self.withdrawn.add)((sensor, name))
        self._open = None
        for alarm in self._victim.get("/alarms", params=ALL).json():
            self.alarms[alarm["id"]] = alarm["raised_at"]
            if not alarm["acknowledged_at"]:
                answer = self._victim.post(f"/alarms/{alarm['id']}/ack").raise_for_status()
                self.acknowledged[alarm["id"]] = answer.json()["acknowledged_at"]
        recent = {"start": iso(START + self._plant.server.time - 300)}
        for row in self._victim.get(f"/sensors/{sensor}/history", params=recent).json()["rows"]:
            self.published.setdefault((sensor, row["time"]), row)

    def _next_request(self):
        chance, name = self._random, f"lims-{len(self.entered)}"
        if self.entered and self.entered[-1] not in self.withdrawn and chance.random() < 0.2:
            return *self.entered[-1], None
        elapsed = round(max(0, self._plant.server.time - chance.uniform(0, 600)))
        values = {"Mn": self._plant.true_mn(elapsed) * chance.gauss(1, 0.02)}
        return (
            chance.choice(list(SENSORS)),
            name,
            {"id": name, "sampled_at": iso(START + elapsed), "values": values},
        )


def _reload(service, config, number, chance):
    """Returns at a random moment of the reload: every other time, of the retuned sensor's carry-over."""
    document = tomllib.loads(config.read_text())
    for sensor in document["sensors"].values():
        sensor["description"] = f"round {number}"
    document["sensors"]["retuned"]["measurements"]["T"]["std"] = 0.1 + chance.uniform(1e-4, 2e-3)
    config.write_text(tomlkit.dumps(document))
    service.process.send_signal(signal.SIGHUP)
    if number % 4:
        time.sleep(chance.uniform(0, 0.5))
    else:
        service.said("(?s)Serving on.*retuned: ukf")
        time.sleep(chance.uniform(0, 0.03))


def kill_rounds(folder, rounds, speed, seed=0):
    """Gives the counts of what was done, and of what went wrong."""
    plant, chance, logs = Plant(speed), random.Random(seed), []
    with ThreadPoolExecutor(1) as pool, contextlib.ExitStack() as stack:
        stack.enter_context(on_a_thread(plant.running()))
        configs, clients = zip(*(plant.configure(folder / name) for name in ("victim", "twin")), strict=True)
        service, other = (stack.enter_context(Running("serve", config)) for config in configs)
        for running, http in zip((service, other), clients, strict=True):
            stack.enter_context(http)
            running.said("(?s)" + ".*".join(["first estimate"] * len(SENSORS)))
        plant.go.set()
        traffic = Traffic(plant, *clients, seed)
        sending = pool.submit(traffic.run)
        stack.callback(traffic.ending.set)
        wait_for(lambda: traffic.acknowledged or sending.done(), "an alarm to acknowledge")
        for number in range(rounds):
            # One kill in five falls into the recovery from the one before.
            early = number % 5 == 1
            service.said("Store: " if early else "Serving on")
            time.sleep(chance.uniform(0, 0.3 if early else 2.5))
            if number % 2 == 0 and not early and hasattr(signal, "SIGHUP"):
                _reload(service, configs[0], number, chance)
            service.process.kill()
            service.process.wait()
            logs.append(service.log)
            service = stack.enter_context(Running("serve", configs[0]))
        service.said("Serving on")
        traffic.ending.set()
        sending.result()
        plant.halt.set()
        wait_for(lambda: plant.ended, "the plant to halt")
        wait_for(
            lambda: all(_has_caught_up(http, START + plant.server.time) for http in clients), "the last frame"
        )
        done, wrong = _compare(traffic, *clients)
        # What follows "Serving on" is of the reload, and not of the start.
        reloads = [log.partition("Serving on")[2] for log in logs]
        done["kills during a carry-over"] = sum(
            "retuned: ukf" in x and "was reloaded" not in x for x in reloads
        )
        logs.append(service.log)
        done["carry-overs"] = sum(log.count("It goes on with") for log in logs)
        wrong["fresh starts or tracebacks"] = sum("afresh" in log or "Traceback" in log for log in logs)
        return done, wrong


def _has_caught_up(http, last):
    times = {sensor["time"] for sensor in http.get("/sensors").json()}
    return times == {iso(last)} and "pending" not in _results(http).values()


def _results(http):
    return {
        (s, r["id"]): r["status"] for s in SENSORS for r in http.get(f"/sensors/{s}/lab", params=ALL).json()
    }


def _history(http, view):
    rows = {}
    for sensor in SENSORS:
        page = {"next": f"/sensors/{sensor}/history?view={view}"}
        while page["next"]:
            page = http.get(page["next"].removeprefix("/api/v1")).json()
            rows |= {(sensor, row["time"]): row for row in page["rows"]}
    return rows


def _compare(traffic, victim, twin):
    results, published = _results(victim), _history(victim, "published")
    alarms = {alarm["id"]: alarm for alarm in victim.get("/alarms", params=ALL).json()}
    lines = victim.get("/audit", params=ALL).json()
    audit = [line for line in lines if line["action"] != "reloaded"]
    ours, theirs = _history(victim, "revised"), _history(twin, "revised")

    shared = [key for key in theirs if key in ours]
    untouched = [key for key in shared if key[0] != "retuned"]
    retuned = [
        (ours[key]["values"]["Mn"], theirs[key]["values"]["Mn"]) for key in shared if key[0] == "retuned"
    ]
    retuned = [pair for pair in retuned if all(each["std"] for each in pair)]

    def table(rows):
        values = [[each["value"] for each in rows[key]["values"].values()] for key in untouched]
        return np.array(values, float)

    one, two = table(ours), table(theirs)
    with np.errstate(divide="ignore", invalid="ignore"):
        apart = np.where((one == two) | (np.isnan(one) & np.isnan(two)), 0, np.abs(one / two - 1))

    subject = operator.itemgetter("sensor", "kind", "subject")
    in_order = sorted(alarms.values(), key=lambda alarm: (subject(alarm), alarm["raised_at"]))
    done = {
        "frames of each sensor": len(theirs) // len(SENSORS),
        "results entered": len(traffic.entered),
        "results withdrawn": len(traffic.withdrawn),
        "sensors reloaded": len(lines) - len(audit),
        "alarms": len(alarms),
        "alarms of the twin": len(twin.get("/alarms", params=ALL).json()),
        "undefined estimates of the twin": int(np.isnan(two).sum()),
        "acknowledgements": len(traffic.acknowledged),
        EQUALITY: float(np.nan_to_num(apart, nan=np.inf).max()),
        RETUNED: max(abs(one["value"] - two["value"]) / two["std"] for one, two in retuned),
    }
    wrong = {
        "results lost": len({*traffic.entered, *_results(twin)} - results.keys()),
        "withdrawals lost": sum(results.get(key) != "withdrawn" for key in traffic.withdrawn),
        "acknowledgements lost": sum(
            alarms.get(name, {}).get("acknowledged_at") != at for name, at in traffic.acknowledged.items()
        ),
        "alarms lost": sum(
            alarms.get(name, {}).get("raised_at") != at for name, at in traffic.alarms.items()
        ),
        "alarms duplicated": sum(
            subject(one) == subject(two)
            and ((one["cleared_at"] or "9") > two["raised_at"] or one["onset"] == two["onset"])
            for one, two in itertools.pairwise(in_order)
        ),
        "audit lines duplicated": len(audit) - len({(x["sensor"], x["action"], x["subject"]) for x in audit}),
        "published rows changed or lost": sum(
            published.get(key) != row for key, row in traffic.published.items()
        ),
        # A fresh start that the log did not tell of would show here.
        "retuned rows with twice the twin's interval": sum(
            one["std"] > 2 * two["std"] for one, two in retuned
        ),
        "revised rows missing or extra": len(ours.keys() ^ theirs.keys()),
    }
    return done, wrong
