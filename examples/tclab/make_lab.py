"""Writes a lab file from a recorded run: T1 every 120 s, or as often as you say, reported 60 s late.

python make_lab.py RUN.csv lab.csv [SECONDS]
"""

import csv
import sys
from pathlib import Path

EVERY, DELAY = 120, 60


def make_lab(run, lab, every=EVERY):
    with run.open(newline="") as source, lab.open("w", newline="") as target:
        writer = csv.writer(target)
        writer.writerow(["sampled_at", "reported_at", "T1"])
        due = every
        for row in csv.DictReader(source):
            if (time := float(row["Time"])) >= due:
                writer.writerow([time, round(time + DELAY, 6), row["T1"]])
                due += every


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    make_lab(Path(sys.argv[1]), Path(sys.argv[2]), *map(float, sys.argv[3:]))
