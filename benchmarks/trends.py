"""A week of 1 s history: the CPU time to read a chart from the roll-up, and from the rows.

python -m benchmarks.trends
"""

import contextlib
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from estimators import Estimate
from estimators.system import Quantity
from service.config.display import Display
from service.outputs.page import charts
from service.sensing.updates import Row, Update
from service.store import Store
from service.store.journal import Snapshot
from service.store.recorder import Change
from service.thinning import VALUE, Thinner

WEEK, SPIKE_AT, SLOTS = 7 * 86400, 400_001, 500
QUANTITIES = [Quantity(f"x{i}", "", "state") for i in range(11)]


def fill(store):
    store.history.declare("s", QUANTITIES)
    store.recorder.put(Change("s", 0, None, Update(), snapshot=Snapshot(0, "", b"", {})))
    values = np.random.default_rng(0).normal(size=(1000, len(QUANTITIES)))
    for second in range(WEEK):
        value = values[second % 1000] + 100 * (second == SPIKE_AT)
        row = Row(Estimate(float(second), value, value, value, value), value)
        store.recorder.put(Change("s", second, None, Update(row, revised=[row])))
    store.recorder.settle(timeout=60)
    return values[SPIKE_AT % 1000, 0] + 100


def chart(store, start):
    """Seven variables, as the page shows by default."""
    began, wanted = time.process_time(), QUANTITIES[:7]
    views = [
        store.trends.read("s", view, start, WEEK, wanted, Thinner((WEEK - start) / SLOTS, 1.0, len(wanted)))
        for view in ("published", "revised")
    ]
    size = len(charts.as_json(charts.history(SimpleNamespace(display=Display({})), wanted, *views, [], [])))
    return time.process_time() - began, size, views[1]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Store(Path(folder, "week.db"))) as store:
        spike = fill(store)
        for name, span in {"4 h": 4 * 3600, "24 h": 86400, "7 d": WEEK}.items():
            seconds, size, series = chart(store, WEEK - span)
            print(f"{name}: {seconds:.2f} s, {len(series.time)} points, {size / 1000:.0f} kB")
        assert series.numbers[:, VALUE, 0].max() == spike
        with store.database.writing() as db:
            db.execute("DELETE FROM trends")
        print(f"7 d without the roll-up: {chart(store, 0)[0] / seconds:.0f} times as long")
