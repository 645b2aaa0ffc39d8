"""Long runs: a year of 30 s rows through `replay`, and a lab result 8 h late on a 1 s sensor.

python -m benchmarks.endurance [year] [late]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import simulator
from benchmarks.runs import plan_for
from estimators import Frame
from service.sensing.laboratory import lab_result
from service.sensing.sensor import Sensor
from tests.support.product import COMMAND


def year():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "year.toml").write_text('based_on = "mma_cstr/case1"\nduration = "365 d"\n')
        simulator.write_run(simulator.load_scenario(str(folder / "year.toml")), folder)
        lines = (folder / "plant.csv").read_text().splitlines(keepends=True)
        for rows in len(lines) // 10, len(lines) - 1:
            (folder / "part.csv").write_text("".join(lines[: rows + 1]))
            command = [*COMMAND, "replay", "config.toml", "part.csv", "--out", "out"]
            process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            memory = []
            while process.poll() is None:
                memory.append(process.memory_info().rss / 1e6)
                cpu = sum(process.cpu_times()[:2])
                time.sleep(0.1)
            assert process.returncode == 0
            along = ", ".join(f"{memory[len(memory) * k // 10]:.0f}" for k in (2, 5, 9))
            print(
                f"{rows} rows: {cpu:.0f} s of CPU; {max(memory):.0f} MB at most; {along} MB at 20, 50, 90 %"
            )


def late():
    plan = plan_for(simulator.load_scenario("mma_cstr/healthy"), interval="1 s", lab={"Mn": {}})
    sensor, random = Sensor(plan), np.random.default_rng(0)
    inputs, now = np.array([variable.nominal for variable in plan.model.inputs.values()]), 12 * 3600

    def frame(second):
        return Frame(float(second), inputs.copy(), random.normal([351.4128, 332.9855, np.nan], 0.1))

    sensor.handle(frame(-1))
    memory = psutil.Process().memory_info().rss
    for second in range(now):
        sensor.handle(frame(second))
    print(f"12 h of 1 s frames: {(psutil.Process().memory_info().rss - memory) / 1e6:.0f} MB")
    result, costs = lab_result(plan, "late", now - 8 * 3600, now, {"Mn": 25500}), []
    while not costs or not sensor.timeline.settled:
        began = time.process_time()
        for entry in [result] * (not costs) + [frame(now + len(costs))]:
            sensor.handle(entry)
        costs.append(time.process_time() - began)
    print(f"8 h late at 1 s: absorbed over {len(costs)} frames, none delayed by over {max(costs):.2f} s")


if __name__ == "__main__":
    parts = {"year": year, "late": late}
    for part in sys.argv[1:] or parts:
        parts[part]()
