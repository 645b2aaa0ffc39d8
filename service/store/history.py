"""The published and the revised history, and the batches in them."""

import functools
import hashlib
import itertools
import json
import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from estimators import Estimate
from estimators.checkpoint import dumps, loads
from estimators.system import Quantity
from service.sensing.updates import Flag, Row
from service.store.database import Database, insert
from service.store.packing import differences, pack, unpack
from service.store.recorder import Change, Recorder
from service.store.views import NUMBERS, SHARED, VIEWS, View, select

__all__ = ["Batch", "History", "Layout", "View"]

Layout = tuple[Quantity, ...]
_Key = tuple[str, float]

_COLUMNS = "time, layout, quality, reasons, batch, flags"
_INSERT = f"REPLACE INTO history (sensor, view, {_COLUMNS}, numbers, revision)"
_TIMES_AT_ONCE = 500


class _Line(NamedTuple):
    """A row as it is stored. `about` has the `_COLUMNS`."""

    about: tuple[object, ...]
    numbers: bytes


class Batch(NamedTuple):
    """The times of its first row and of its last so far. The first is also its name."""

    start: float
    end: float


class History:
    """Each row names its layout, so rows stay readable after a sensor's quantities have changed."""

    def __init__(self, database: Database, recorder: Recorder) -> None:
        self._database, self._recorder = database, recorder
        self._layouts: dict[str, tuple[int, bytes]] = {}
        # No stored row of the sensor is later. After a failed write it may be too late, which costs room.
        self._newest: dict[str, float] = {}

    def declare(self, sensor: str, quantities: Sequence[Quantity]) -> None:
        """The layout of the sensor's rows from now on. It is stored along with the next snapshot."""
        encoded = dumps(tuple(quantities))
        self._layouts[sensor] = int.from_bytes(hashlib.sha256(encoded).digest()[:6]) >> 1, encoded

    def write(self, db: sqlite3.Connection, changes: Sequence[Change]) -> None:
        """A time's first published row stands for good, and its last revised one replaces the others."""
        published: dict[_Key, Row] = {}
        revised: dict[_Key, Row | None] = {}
        for change in changes:
            sensor, update = change.sensor, change.update
            if change.snapshot:
                db.execute("INSERT OR IGNORE INTO layouts VALUES (?, ?)", self._layouts[sensor])
            if sensor not in self._newest:
                self._newest[sensor] = _newest(db, sensor)
            for time in update.void:
                revised[sensor, time] = None
            for row in update.revised:
                revised[sensor, row.estimate.time] = row
            if update.published:
                published.setdefault((sensor, update.published.estimate.time), update.published)
        for (sensor, time), row in list(published.items()):
            if time <= self._newest[sensor]:
                # A revised row may be there, so this one is not shared.
                del published[sensor, time]
                if not _is_published(db, sensor, time):
                    line = self._packed({(sensor, time): row})[sensor, time]
                    insert(db, _INSERT, [(sensor, "published", *line.about, line.numbers, None)])
        new = self._packed(published)
        same = {key: new[key] for key, row in published.items() if revised.get(key) is row}
        again = same | self._packed({key: row for key, row in revised.items() if row and key not in same})
        insert(db, _INSERT, _shared_where_possible(self._take_shared(db, revised) | new, again))
        for sensor, time in itertools.chain(new, again):
            self._newest[sensor] = max(self._newest[sensor], time)
        if void := [key for key, row in revised.items() if not row]:
            db.executemany("DELETE FROM history WHERE sensor = ? AND view = 'revised' AND time = ?", void)

    def _take_shared(self, db: sqlite3.Connection, keys: Iterable[_Key]) -> dict[_Key, _Line]:
        """Deletes the shared rows of these times, and gives what they had published."""
        stored, lines = defaultdict(list), {}
        for sensor, time in keys:
            if time <= self._newest[sensor]:
                stored[sensor].append(time)
        for sensor, times in stored.items():
            for start in range(0, len(times), _TIMES_AT_ONCE):
                some = times[start : start + _TIMES_AT_ONCE]
                marks = ", ".join("?" * len(some))
                rows = f"FROM history WHERE sensor = ? AND view IN {SHARED} AND time IN ({marks})"
                for found in db.execute(f"SELECT {_COLUMNS}, numbers {rows}", (sensor, *some)):
                    lines[sensor, found[0]] = _Line(found[:-1], found[-1])
                db.execute(f"DELETE {rows}", (sensor, *some))
        return lines

    def _packed(self, rows: Mapping[_Key, Row]) -> dict[_Key, _Line]:
        by_width: dict[int, dict[_Key, Row]] = defaultdict(dict)
        for key, row in rows.items():
            by_width[len(row.readings)][key] = row
        lines = {}
        for width, alike in by_width.items():
            parts = [part for row in alike.values() for part in (*row.estimate[1:], row.readings)]
            packed = pack(np.concatenate(parts).reshape(len(alike), 5, width))
            for ((sensor, time), row), numbers in zip(alike.items(), packed, strict=True):
                reasons, flags = _encoded(row.reasons), _encoded_flags(row.flags)
                about = time, self._layouts[sensor][0], row.quality, reasons, row.batch, flags
                lines[sensor, time] = _Line(about, numbers)
        return lines

    def read(
        self,
        sensor: str,
        view: View,
        start: float = -math.inf,
        end: float = math.inf,
        limit: int = 1000,
        newest_first: bool = False,
    ) -> list[tuple[Layout, Row]]:
        """The first `limit` rows from `start` to `end`, both included."""
        self._recorder.settle(sensor)
        with self._database.reading() as db:
            query = select(f"{_COLUMNS}, {NUMBERS[view]}", view, "time BETWEEN ?2 AND ?3", newest_first)
            return _unpack(db, db.execute(f"{query} LIMIT ?4", (sensor, start, end, limit)).fetchall())

    def published_at(self, sensor: str, times: Iterable[float]) -> dict[float, tuple[Layout, Row]]:
        """For each of the times, the last row that had been published by then, if there is one."""
        self._recorder.settle(sensor)
        columns = f"{_COLUMNS}, {NUMBERS['published']}"
        query = select(columns, "published", "time <= ?2", newest_first=True) + " LIMIT 1"
        with self._database.reading() as db:
            found = {time: row for time in times for row in db.execute(query, (sensor, time))}
            return dict(zip(found, _unpack(db, list(found.values())), strict=True))

    def last(self, sensor: str) -> Row | None:
        """The latest published row."""
        rows = self.read(sensor, "published", limit=1, newest_first=True)
        return rows[0][1] if rows else None

    def batches(
        self, sensor: str, start: float = -math.inf, end: float = math.inf, limit: int = 1000
    ) -> list[Batch]:
        """The last `limit` that began from `start` to `end`, oldest first, as they are known now."""
        self._recorder.settle(sensor)
        starts = (
            "FROM history INDEXED BY batch_starts WHERE sensor = ?1 AND view = 'revised' AND batch = time"
        )
        before_next = f"time < coalesce((SELECT min(time) {starts} AND time > began), 1e99)"
        last = select("time", "revised", before_next, newest_first=True)
        with self._database.reading() as db:
            found = db.execute(
                f"WITH listed (began) AS (SELECT time {starts} AND time BETWEEN ?2 AND ?3 "
                f"ORDER BY time DESC LIMIT ?4) SELECT began, ({last} LIMIT 1) FROM listed ORDER BY began",
                (sensor, start, end, limit),
            ).fetchall()
        return [Batch(*row) for row in found]


def _shared_where_possible(
    published: Mapping[_Key, _Line], revised: Mapping[_Key, _Line]
) -> list[tuple[object, ...]]:
    """The rows to insert."""
    rows: list[tuple[object, ...]] = []
    alone, pairs = dict(revised), defaultdict(list)
    for key, line in published.items():
        (sensor, time), other = key, revised.get(key)
        alike = other and (other.about, len(other.numbers)) == (line.about, len(line.numbers))
        # The index of batches holds only rows of 'revised', so a batch's first row is not shared.
        if not alike or line.about[4] == time:
            rows.append((sensor, "published", *line.about, line.numbers, None))
        elif (other := alone.pop(key)) == line:
            rows.append((sensor, "both", *line.about, line.numbers, None))
        else:
            pairs[len(line.numbers)].append((sensor, line, other.numbers))
    for alike_pairs in pairs.values():
        sensors, lines, new = zip(*alike_pairs, strict=True)
        found = zip(sensors, lines, differences([line.numbers for line in lines], new), strict=True)
        rows += [(sensor, "pair", *line.about, line.numbers, revision) for sensor, line, revision in found]
    return rows + [
        (sensor, "revised", *line.about, line.numbers, None) for (sensor, _), line in alone.items()
    ]


def _newest(db: sqlite3.Connection, sensor: str) -> float:
    queries = (select("time", view, newest_first=True) + " LIMIT 1" for view in VIEWS)
    return max((time for query in queries for (time,) in db.execute(query, (sensor,))), default=-math.inf)


def _is_published(db: sqlite3.Connection, sensor: str, time: float) -> bool:
    return bool(db.execute(select("time", "published", "time = ?2"), (sensor, time)).fetchall())


def _unpack(db: sqlite3.Connection, found: Sequence[Any]) -> list[tuple[Layout, Row]]:
    rows = []
    for layout_id, group in itertools.groupby(found, key=lambda line: line[1]):
        lines = list(group)
        layout = _layout(
            db.execute("SELECT quantities FROM layouts WHERE id = ?", (layout_id,)).fetchone()[0]
        )
        tables = unpack([line[6] for line in lines], [line[7] for line in lines])
        for (time, _, quality, reasons, batch, flags, _, _), table in zip(lines, tables, strict=True):
            estimate = Estimate(time, table[0], table[1], table[2], table[3])
            row = Row(estimate, table[4], quality, _decoded(reasons), batch, _decoded_flags(flags))
            rows.append((layout, row))
    return rows


@functools.lru_cache(maxsize=64)
def _layout(quantities: bytes) -> Layout:
    return tuple(loads(quantities))


@functools.lru_cache(maxsize=256)
def _encoded(reasons: tuple[str, ...]) -> str:
    return json.dumps(reasons)


@functools.lru_cache(maxsize=256)
def _decoded(reasons: str) -> tuple[str, ...]:
    return tuple(json.loads(reasons))


@functools.lru_cache(maxsize=256)
def _encoded_flags(flags: tuple[Flag, ...]) -> str | None:
    return json.dumps(flags, separators=(",", ":")) if flags else None


@functools.lru_cache(maxsize=256)
def _decoded_flags(flags: str | None) -> tuple[Flag, ...]:
    return tuple(Flag(*flag) for flag in json.loads(flags or "[]"))
