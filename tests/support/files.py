"""Small data files for tests, and the measured ones that are kept outside the repository."""

from datetime import datetime
from pathlib import Path

import pytest

from service.config.files import FileSettings
from service.sources.files import Wanted, open_data

MEASURED = Path(__file__).parents[3] / "shared" / "data"
needs_measured_data = pytest.mark.skipif(not MEASURED.is_dir(), reason=f"{MEASURED} is absent")

T = Wanted("T", ("TI204", "T"), "degC")
F = Wanted("F", ("FI7", "F"), "kg/h")


def utc(text):
    return datetime.fromisoformat(text + "+00:00").timestamp()


def write(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def data_from(folder, content, wanted=(T, F), **settings):
    return open_data([write(folder, content)], wanted, FileSettings(**settings))


def rows_of(data):
    """With None for a bad value, as NaN equals nothing."""
    return [(time, {name: v if v == v else None for name, v in row.items()}) for time, row in data.rows()]


def notes_of(data):
    return "\n".join(data.notes())
