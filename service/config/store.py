"""The `[store]` table."""

import hashlib
import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field

from plant_models.tables import Span, Table

_DAY = 86400.0
_BYTES = {"MB": 10**6, "GB": 10**9, "TB": 10**12}
_LEAST_BYTES = 10**6
_LONGEST_SUFFIX = 80


def _size(given: object) -> int:
    match = re.fullmatch(r"\s*([0-9]{1,9}(?:\.[0-9]+)?)\s*([MGT]B)\s*", str(given).upper())
    if not match or (size := round(float(match[1]) * _BYTES[match[2]])) < _LEAST_BYTES:
        raise ValueError(f'{given!r} is not a size of 1 MB or more. Write one like "500 MB" or "10 GB".')
    return size


Size = Annotated[int, BeforeValidator(_size, json_schema_input_type=str)]


class StoreSettings(Table):
    """The SQLite file in which the service keeps its data."""

    path: str = Field("polysense.db", min_length=1)
    """The file. `--only` adds the sensors' names."""
    keep_history: Span = 400 * _DAY
    """How long estimates are kept."""
    keep_records: Span = 3650 * _DAY
    """How long lab results, cleared alarms and the audit trail are kept."""
    max_size: Size = Field("10 GB", validate_default=True)
    """The size, in MB, GB or TB, at which the oldest estimates are deleted."""

    def file(self, folder: Path, running: Collection[str], configured: Collection[str]) -> Path:
        """An instance that runs only some of the configured sensors has a file of its own."""
        path = folder / self.path
        if set(running) == set(configured):
            return path
        suffix = "+".join(sorted(set(running)))
        if len(suffix) > _LONGEST_SUFFIX:
            suffix = f"{min(running)}+{hashlib.sha256(suffix.encode()).hexdigest()[:12]}"
        return path.with_name(f"{path.stem}.{suffix}{path.suffix}")

    def files_of(self, folder: Path, sensors: Collection[str]) -> list[Path]:
        """The existing stores whose names say that one of these sensors ran in them."""
        path = folder / self.path
        pattern = re.compile(rf"{re.escape(path.stem)}(?:\.(.+))?{re.escape(path.suffix)}")
        matches = filter(None, (pattern.fullmatch(file.name) for file in sorted(path.parent.glob("*"))))
        return [path.with_name(m[0]) for m in matches if not m[1] or set(m[1].split("+")) & set(sensors)]
