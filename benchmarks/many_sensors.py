"""Many sensors at 1 s in one service, over real OPC UA, with lab traffic and REST clients.

    python -m benchmarks.many_sensors [--sensors 200] [--minutes 10]

The plant, the clients and the service share the machine. A step is missed if its instant has no
published row with both readings. Lateness is the age of an estimate over REST beyond the interval
and the link's latency, which every estimate has.
"""

import argparse
import asyncio
import itertools
import math
import multiprocessing
import random
import tempfile
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import psutil

import simulator
from tests.support.product import Running, free_port, wait_for

LATENCY, SETTLING = 0.5, 15
TAG = "nsu=urn:polysense:simulator;s="
SENSOR = """
[sensors.r{i}]
model = "mma_cstr"
interval = "1 s"
inputs.F_cw = {{ tag = "{tag}{i}.F_cw" }}
measurements.T = {{ tag = "{tag}{i}.T", std = 0.1 }}
measurements.T_j = {{ tag = "{tag}{i}.T_j", std = 0.1 }}
lab.Mn = {{ std = "2 %" }}
parameters.m_I = {{ std = "5 %" }}
parameters.m_U = {{ std = "5 %" }}
"""


def run_plant(url, sensors, ready):
    """Every reactor rests at its steady state, and every tag changes each second."""
    steady = {"F_cw": (0.1588, 1e-6), "T": (351.4128, 0.1), "T_j": (332.9855, 0.1)}
    tags = {f"{i}.{name}": spread for i in range(sensors) for name, spread in steady.items()}
    rows = (
        (float(k), {tag: random.gauss(*spread) for tag, spread in tags.items()}) for k in itertools.count()
    )
    start = math.ceil(time.time()) + 10 + sensors // 40

    async def play():
        recording = simulator.Recording(
            dict.fromkeys(tags, ""), {}, rows, (), datetime.fromtimestamp(start, UTC)
        )
        async with simulator.PlantServer(recording, url, 1.0) as plant:
            await asyncio.sleep(start - time.time())
            ready.set()
            await plant.play()

    asyncio.run(play())


def every(seconds, until, action):
    def repeat():
        for due in itertools.takewhile(lambda due: due < until, itertools.count(time.time(), seconds)):
            time.sleep(max(0, due - time.time()))
            if time.time() < until:
                action()

    thread = threading.Thread(target=repeat)
    thread.start()
    return thread


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def load(service, sensors, began, until):
    """Each second 20 estimates and a history page; a scrape each 15 s; a lab result per sensor each 5 min."""
    http, latencies, lateness, ids = service.client(), {}, [], itertools.count()

    def timed(kind, method, path, **options):
        sent = time.perf_counter()
        answer = http.request(method, path.format(f"/api/v1/sensors/r{random.randrange(sensors)}"), **options)
        latencies.setdefault(kind, []).append(time.perf_counter() - sent)
        return answer.raise_for_status()

    def estimate():
        asked, stamp = time.time(), timed("estimate", "GET", "{}/estimate").json()["time"]
        lateness.append(asked - datetime.fromisoformat(stamp).timestamp() - 1 - LATENCY)

    def lab():
        sampled_at, values = iso(max(began, time.time() - 120)), {"Mn": random.gauss(25000, 500)}
        timed(
            "lab", "POST", "{}/lab", json={"id": str(next(ids)), "sampled_at": sampled_at, "values": values}
        )

    threads = [
        every(0.05, until, estimate),
        every(300 / sensors, until, lab),
        every(
            1, until, lambda: timed("history", "GET", "{}/history", params={"start": iso(time.time() - 120)})
        ),
        every(15, until, lambda: timed("metrics", "GET", "/metrics")),
    ]
    for thread in threads:
        thread.join()
    return latencies, lateness


def missed_steps(store, sensors, began, until):
    from service.store import Store

    opened, missed = Store(store), 0
    for i in range(sensors):
        rows = opened.history.read(f"r{i}", "published", began, until, 10_000)
        missed += until - began + 1 - sum(np.isfinite(row.readings).sum() == 2 for _, row in rows)
    opened.close()
    return missed


def main(sensors, minutes):
    url, ready = f"opc.tcp://127.0.0.1:{free_port()}", multiprocessing.Event()
    plant = multiprocessing.Process(target=run_plant, args=(url, sensors, ready), daemon=True)
    plant.start()
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "config.toml")
        head = f'[http]\nlisten = "127.0.0.1:0"\n[plants.dcs]\nurl = "{url}"\n'
        config.write_text(head + "".join(SENSOR.format(i=i, tag=TAG) for i in range(sensors)))
        ready.wait()
        with Running("serve", config, "--only", "r0") as alone, alone.client() as http:
            wait_for(lambda: http.get("/readyz").is_success)
            one_sensor = psutil.Process(alone.process.pid).memory_info().rss
            alone.stop()
        started = time.time()
        with Running("serve", config) as service, service.client() as http:
            wait_for(lambda: http.get("/readyz").is_success, timeout=600)
            print(f"{sensors} sensors are ready after {time.time() - started:.0f} s")
            time.sleep(SETTLING)
            process, began = psutil.Process(service.process.pid), math.ceil(time.time())
            until = began + round(60 * minutes)
            others = psutil.Process(plant.pid), psutil.Process()
            for each in process, *others:
                each.cpu_percent()
            latencies, lateness = load(service, sensors, began, until)
            cpu, memory = process.cpu_percent(), process.memory_info().rss
            of_plant, of_clients = (each.cpu_percent() for each in others)
            time.sleep(3)
            service.stop()
        plant.terminate()
        missed = missed_steps(Path(folder, "polysense.db"), sensors, began, until)
    print(f"missed steps: {missed} of {sensors * (until - began + 1)}")
    print(
        f"lateness: {np.quantile(lateness, 0.99):.2f} s at the 99th percentile, {max(lateness):.2f} s at most"
    )
    print(
        f"CPU: {cpu:.0f} % of one core; the plant takes {of_plant:.0f} % and the clients {of_clients:.0f} %"
    )
    further = (memory - one_sensor) / (sensors - 1)
    print(f"memory: {memory / 1e6:.0f} MB, {further / 1e6:.2f} MB per further sensor")
    for kind, seconds in latencies.items():
        median, p99 = np.quantile(seconds, [0.5, 0.99]) * 1000
        print(f"{kind}: {len(seconds)} requests, median {median:.0f} ms, 99th percentile {p99:.0f} ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, default=200)
    parser.add_argument("--minutes", type=float, default=10)
    main(**vars(parser.parse_args()))
