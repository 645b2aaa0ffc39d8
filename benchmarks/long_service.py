"""The service over a million frames: its memory, the size of its store, and the time of a restart.

    python -m benchmarks.long_service [--frames 1000000] [--rate 400]

The demo's plant repeats its faults, grade changes and lab results over OPC UA, at `rate` frames a second,
while a client reads the estimate and the metrics. A restart is timed on a backup, so that the service whose
memory is measured runs unbroken.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import psutil
from prometheus_client.parser import text_string_to_metric_families

import simulator
from service.config.loading import load_configuration
from service.live.site import Site
from tests.support.product import COMMAND, Running, free_port, wait_for

SCENARIO, INTERVAL = "mma_cstr/demo", 30
SHARES = 0.02, 0.1, 0.25, 0.5, 0.75, 1.0


def totals(http):
    http.get("/api/v1/sensors/r101/estimate")
    found = {}
    for family in text_string_to_metric_families(http.get("/metrics").text):
        for sample in family.samples:
            name = sample.name.removeprefix("polysense_")
            found[name] = found.get(name, 0) + sample.value
    return found


def seconds_to_resume(config, copy):
    copy.mkdir()
    subprocess.run([*COMMAND, "backup", config, copy / "polysense.db"], check=True, capture_output=True)
    (copy / config.name).write_text(config.read_text())
    configuration, times = load_configuration(copy / config.name), []
    for _ in range(3):
        began = time.process_time()
        site = Site(configuration)
        times.append(time.process_time() - began)
        assert site.runners["r101"].current
        site.close()
    return min(times)


def main(frames, rate):
    url = f"opc.tcp://127.0.0.1:{free_port()}"
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "config.toml")
        sensor = simulator.sensor_config(simulator.load_scenario(SCENARIO), url, "127.0.0.1:0")
        config.write_text(sensor.replace("[store]", '[store]\nkeep_history = "30 d"'))
        with (
            Running("simulate", SCENARIO, "--listen", url, "--speed", INTERVAL * rate),
            Running("serve", config) as service,
            service.client() as http,
        ):
            process = psutil.Process(service.process.pid)
            first = wait_for(lambda: totals(http).get("estimate_timestamp_seconds"))
            for share in SHARES:
                while (now := totals(http))["estimate_timestamp_seconds"] < first + share * frames * INTERVAL:
                    time.sleep(2)
                memory, resume = (
                    process.memory_info().rss,
                    seconds_to_resume(config, Path(folder, str(share))),
                )
                print(
                    f"{share * frames:9,.0f} frames: memory {memory / 1e6:.0f} MB, "
                    f"store {now['store_size_bytes'] / 1e6:.0f} MB, resumed in {resume:.2f} s; "
                    f"{now['alarms_total']:.0f} alarms, {now['errors_total']:.0f} errors, "
                    f"{now['skipped_frames_total']:.0f} frames skipped, {now['backlog_entries']:.0f} waiting",
                    flush=True,
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=1_000_000)
    parser.add_argument("--rate", type=float, default=400)
    main(**vars(parser.parse_args()))
