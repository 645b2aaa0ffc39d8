"""Fills an output folder only once all of its files are complete."""

import contextlib
import shutil
import signal
import sys
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

from service.errors import UserError


@contextlib.contextmanager
def staging_folder(out: Path, obsolete: Collection[str] = ()) -> Iterator[Path]:
    """Gives a folder to write in, whose files then move to `out`. The `obsolete` ones there are deleted.

    A run that fails or is stopped leaves `out` as it was, since half a file would pass for a whole one.
    """
    out.mkdir(parents=True, exist_ok=True)
    # By default SIGTERM ends Python on the spot, with no tidying up.
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with tempfile.TemporaryDirectory(dir=out, prefix=".polysense-") as scratch:
            yield Path(scratch)
            _replace_all(Path(scratch), out, obsolete)
    finally:
        signal.signal(signal.SIGTERM, before)


def _replace_all(new: Path, out: Path, obsolete: Collection[str]) -> None:
    """All or none. The old files leave before any new one comes, so not even a kill can mix the two."""
    names = sorted(file.name for file in new.iterdir())
    old = [out / name for name in sorted({*names, *obsolete}) if (out / name).exists()]
    for file in old:
        if file.is_dir():
            raise UserError(f"{file} is a folder, so nothing was written. Move it, or choose another --out.")
    # Not a TemporaryDirectory: a file that cannot be moved back must not be deleted.
    aside = Path(tempfile.mkdtemp(dir=out, prefix=".polysense-old-"))
    moves = [(file, aside / file.name) for file in old] + [(new / name, out / name) for name in names]
    with contextlib.ExitStack() as undo:
        undo.callback(aside.rmdir)
        for source, target in moves:
            undo.callback(_move_back, source, target)
            try:
                source.replace(target)
            except OSError as error:
                raise UserError(
                    f"{out / source.name} cannot be replaced ({error.strerror}), so nothing was written. "
                    "Close any program that has it open, or choose another --out."
                ) from error
        undo.pop_all()
    shutil.rmtree(aside, ignore_errors=True)


def _move_back(source: Path, target: Path) -> None:
    if not source.exists():
        target.replace(source)
