"""Rounds of kill -9 at random moments under lab traffic, against a twin that is never killed.

python -m benchmarks.store_kills [--rounds 100] [--seed 0]
"""

import argparse
import contextlib
import io
import sys
import tempfile
from pathlib import Path

from tests.support.kills import EQUALITY, kill_rounds

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--speed", type=float, default=120)
    parser.add_argument("--keep", type=Path, help="An empty folder in which to leave the two stores.")
    options = vars(parser.parse_args())
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        done, wrong = kill_rounds(options.pop("keep") or Path(folder), **options)
    for name, count in (done | wrong).items():
        print(f"{name}: {count:g}")
    sys.exit(any(wrong.values()) or done[EQUALITY] > 1e-9)
