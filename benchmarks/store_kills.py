"""Rounds of kill -9 at random moments under lab traffic, against a twin that is never killed.

python -m benchmarks.store_kills [--rounds 100] [--seed 0]
"""

import argparse
import contextlib
import io
import sys
import tempfile
from pathlib import Path

from tests.support.kills import kill_rounds

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--speed", type=float, default=120)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        done, wrong = kill_rounds(Path(folder), **vars(parser.parse_args()))
    for name, count in (done | wrong).items():
        print(f"{name}: {count:g}")
    sys.exit(any(wrong.values()) or done["largest relative difference of revised estimates"] > 1e-9)
