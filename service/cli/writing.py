"""Fills an output folder only once all of its files are complete."""

import contextlib
import signal
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def written_aside(out: Path) -> Iterator[Path]:
    """Gives a folder to write in, whose files then move to `out`.

    A run that fails or is stopped leaves `out` as it was, since half a file would pass for a whole one.
    """
    out.mkdir(parents=True, exist_ok=True)
    # By default SIGTERM ends Python on the spot, with no tidying up.
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with tempfile.TemporaryDirectory(dir=out, prefix=".polysense-") as scratch:
            yield Path(scratch)
            for file in sorted(Path(scratch).iterdir()):
                file.replace(out / file.name)
    finally:
        signal.signal(signal.SIGTERM, before)
