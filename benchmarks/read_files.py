"""CPU time and peak memory of reading a data file, beside a bare csv.reader and float() on the same file.

Usage: python benchmarks/read_files.py [ROWS]   (default: a year of 30 s rows)
"""

import csv
import random
import sys
import tempfile
import time
import tracemalloc
from datetime import UTC, datetime, timedelta
from pathlib import Path

from service.config.files import FileSettings
from service.sources.files import open_data

START = datetime(2025, 1, 1, tzinfo=UTC)


def write(path, steps):
    chance = random.Random(1)
    values = [",".join(repr(300 * chance.random()) for _ in range(6)) for _ in range(1000)]
    with path.open("w") as file:
        file.write("time,a,b,c,d,e,f\n")
        for step in steps:
            file.write(f"{(START + timedelta(seconds=30 * step)).isoformat()},{values[step % 1000]}\n")


def read(path):
    return sum(1 for _ in open_data([path], None, FileSettings()).rows())


def read_bare(path):
    with path.open() as file:
        rows = csv.reader(file)
        names = next(rows)[1:]
        for stamp, *cells in rows:
            datetime.fromisoformat(stamp).timestamp(), dict(zip(names, map(float, cells), strict=True))


def cpu_seconds(function, path):
    start = time.process_time()
    function(path)
    return time.process_time() - start


def main(rows):
    cases = {
        "a tenth, in order": range(rows // 10),
        "in order": range(rows),
        "shuffled": random.Random(1).sample(range(rows), rows),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        for name, steps in cases.items():
            write(path, steps)
            ours, bare = cpu_seconds(read, path), cpu_seconds(read_bare, path)
            cost = f"{ours / len(steps) * 1e6:.1f} us a row, {ours / bare:.1f} x bare"
            print(f"{name}: {len(steps):,} rows, {cost}")
        tracemalloc.start()
        read(path)
        print(f"peak allocation, shuffled: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_051_200)
