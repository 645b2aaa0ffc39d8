"""Clean CSV files: a time column, then a column per variable."""

import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from service.config.files import FileSettings
from service.errors import UserError


@dataclass(frozen=True)
class Wanted:
    name: str
    headers: tuple[str, ...]
    unit: str
    required: bool = True


@dataclass(frozen=True)
class LabRow:
    id: str
    sampled_at: float
    reported_at: float
    values: dict[str, float]
    below: dict[str, float]


@dataclass(frozen=True)
class LabFile:
    rows: list[LabRow]
    notes: list[str]


def _time(text: str, place: str) -> tuple[float, bool]:
    try:
        return float(text), True
    except ValueError:
        pass
    try:
        stamp = datetime.fromisoformat(text)
    except ValueError:
        raise UserError(f'{place}: "{text}" is not a time. Write ISO 8601 or elapsed seconds.') from None
    return (stamp if stamp.tzinfo else stamp.replace(tzinfo=UTC)).timestamp(), False


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def _records(source: Path | tuple[str, bytes]) -> list[list[str]]:
    try:
        data = source.read_bytes() if isinstance(source, Path) else source[1]
    except OSError as error:
        raise UserError(f"{source}: the file cannot be read ({error.strerror}). Check the path.") from error
    return [row for row in csv.reader(io.StringIO(data.decode("utf-8-sig"), newline=None)) if row]


def _columns(header: list[str], wanted: Sequence[Wanted] | None) -> dict[str, int]:
    if wanted is None:
        return {name: at for at, name in enumerate(header) if at and name not in ("reported_at", "id")}
    return {w.name: header.index(h) for w in wanted for h in reversed(w.headers) if h in header}


class DataSet:
    def __init__(self, paths: Sequence[Path], wanted: Sequence[Wanted] | None) -> None:
        self._rows: list[tuple[float, Mapping[str, float]]] = []
        self._done = 0
        self.elapsed = False
        names: dict[str, int] = {}
        for path in paths:
            header, *records = _records(path)
            columns = _columns(header, wanted)
            names |= columns
            for row in records:
                time, self.elapsed = _time(row[0], str(path))
                self._rows.append((time, {n: _number(row[at]) for n, at in columns.items() if row[at]}))
        self._rows.sort(key=lambda row: row[0])
        self.names: Sequence[str] = list(names)
        for each in wanted or ():
            if each.required and each.name not in names:
                raise UserError(f"{paths[0]}: no column for {each.name}. Name it with `column`.")

    def rows(self) -> Iterator[tuple[float, Mapping[str, float]]]:
        for self._done, row in enumerate(self._rows, 1):
            yield row

    def format_time(self, time: float) -> str:
        if self.elapsed:
            return f"{time:.15g}"
        return datetime.fromtimestamp(time, UTC).isoformat().replace("+00:00", "Z")

    def progress(self) -> float:
        return self._done / max(1, len(self._rows))

    def notes(self) -> list[str]:
        return [f"{len(self._rows)} rows"]


def open_data(paths: Sequence[Path], wanted: Sequence[Wanted] | None, settings: FileSettings) -> DataSet:
    return DataSet(paths, wanted)


def read_lab(
    source: Path | tuple[str, bytes],
    wanted: Sequence[Wanted] | None,
    settings: FileSettings,
    elapsed: bool | None,
) -> LabFile:
    header, *records = _records(source)
    name = str(source) if isinstance(source, Path) else source[0]
    columns = _columns(header, wanted)
    rows = []
    for row in records:
        cells = dict(zip(header, row, strict=False))
        sampled, is_elapsed = _time(cells.get("sampled_at", row[0]), name)
        if elapsed is not None and elapsed != is_elapsed:
            raise UserError(f"{name}: the lab file and the data must both use dates, or elapsed time.")
        reported = _time(cells["reported_at"], name)[0] if cells.get("reported_at") else sampled
        values = {n: v for n, at in columns.items() if math.isfinite(v := _number(row[at]))}
        if values:
            rows.append(LabRow(cells.get("id") or f"{sampled:.15g}", sampled, reported, values, {}))
    return LabFile(sorted(rows, key=lambda row: row.reported_at), [f"{len(rows)} results"])
