"""Histories thinned for charts. Long ones come from a roll-up that holds the extremes of every 64 frames."""

import itertools
import math
import sqlite3
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from estimators.checkpoint import loads
from estimators.system import Quantity
from service.sensing.updates import Update
from service.store.database import Database
from service.store.packing import unpack
from service.store.views import NUMBERS, VIEWS, View, select
from service.thinning import QUALITIES, Series, Thinner, extremes

_BLOCK, _ROWS_AT_ONCE = 64, 4096
_RANK = {quality: rank for rank, quality in enumerate(QUALITIES)}


class Trends:
    """A sensor's blocks cover its history from the first of them to the last, with nothing left out."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._frames: Counter[str] = Counter()

    def roll_up(self, db: sqlite3.Connection, sensor: str, update: Update) -> None:
        """Call it in the transaction that wrote the update's rows, after them."""
        again = [row.estimate.time for row in update.revised if row is not update.published]
        if again := [*again, *update.void]:
            _revise(db, sensor, min(again), max(again))
        if update.published:
            # Each sensor at a frame of its own, so that those which start together do not all do it at once.
            if (self._frames[sensor] + zlib.crc32(sensor.encode())) % _BLOCK == 0:
                for view in VIEWS:
                    done = _last_block(db, sensor, view, math.inf)
                    _summarise(db, sensor, view, _after(done[1]) if done else -math.inf, math.inf)
            self._frames[sensor] += 1

    def read(
        self, sensor: str, view: View, start: float, end: float, wanted: Sequence[Quantity], thinner: Thinner
    ) -> Series:
        """The `wanted` quantities from `start` to `end`, as `thinner` leaves them."""
        with self._database.reading() as db:
            columns = _Columns(db, wanted)
            if thinner.width >= _BLOCK / 2 * thinner.interval:
                blocks = db.execute(
                    "SELECT time, layout, quality, numbers, until FROM trends WHERE sensor = ?1 "
                    "AND view = ?2 AND time BETWEEN ?3 AND ?4 AND until <= ?4 ORDER BY time",
                    (sensor, view, start, end),
                )
                for count, (layout, pairs) in enumerate(_pieces(blocks, rolled_up=True)):
                    if count == 0:
                        before = _rows(db, sensor, view, start, _before(pairs.time[0]))
                        for piece in _pieces(before):
                            thinner.add(columns.of(*piece))
                    thinner.add(columns.of(layout, pairs), _BLOCK * thinner.interval)
                    start = _after(pairs.time[-1])
            for piece in _pieces(_rows(db, sensor, view, start, end)):
                thinner.add(columns.of(*piece))
        return thinner.result()


class _Columns:
    """Picks today's quantities from rows of any layout. What a row lacks in today's unit is undefined."""

    def __init__(self, db: sqlite3.Connection, wanted: Sequence[Quantity]) -> None:
        self._db, self._wanted = db, wanted

    def of(self, layout: int, series: Series) -> Series:
        (stored,) = self._db.execute("SELECT quantities FROM layouts WHERE id = ?", (layout,)).fetchone()
        known = {(q.name, q.unit): i for i, q in enumerate(loads(stored))}
        columns = np.array([known.get((q.name, q.unit), -1) for q in self._wanted], np.intp)
        return series._replace(numbers=np.where(columns < 0, math.nan, series.numbers[:, :, columns]))


def _rows(db: sqlite3.Connection, sensor: str, view: View, start: float, end: float) -> sqlite3.Cursor:
    query = select(f"time, layout, quality, {NUMBERS[view]}", view, "time BETWEEN ?2 AND ?3")
    return db.execute(query, (sensor, start, end))


def _pieces(cursor: sqlite3.Cursor, rolled_up: bool = False) -> Iterator[tuple[int, Series]]:
    """By layout. The fifth column is a block's end if they are `rolled_up`, and else a row's revision."""
    while rows := cursor.fetchmany(_ROWS_AT_ONCE):
        for layout, alike in itertools.groupby(rows, key=lambda row: row[1]):
            times, _, qualities, blobs, fifth = zip(*alike, strict=True)
            if rolled_up:
                numbers = np.frombuffer(b"".join(blobs), "<f8")
                pairs = np.stack((times, fifth), axis=1).ravel()
                yield layout, Series(pairs, np.repeat(qualities, 2), numbers.reshape(len(pairs), 4, -1))
            else:
                without_std = unpack(blobs, fifth)[:, [0, 2, 3, 4]]
                yield layout, Series(np.array(times), np.array([_RANK[q] for q in qualities]), without_std)


def _last_block(db: sqlite3.Connection, sensor: str, view: str, until: float) -> Any:
    query = "SELECT time, until FROM trends WHERE sensor = ? AND view = ? AND time <= ? ORDER BY time DESC"
    return db.execute(f"{query} LIMIT 1", (sensor, view, until)).fetchone()


def _revise(db: sqlite3.Connection, sensor: str, first: float, last: float) -> None:
    newest = _last_block(db, sensor, "revised", math.inf)
    if not newest or first > newest[1]:
        return
    begins, ends = (_last_block(db, sensor, "revised", time) or (time, time) for time in (first, last))
    start, end = begins[0], min(max(ends[1], last), newest[1])
    query = "DELETE FROM trends WHERE sensor = ? AND view = 'revised' AND time BETWEEN ? AND ?"
    db.execute(query, (sensor, start, end))
    _summarise(db, sensor, "revised", start, end)


def _summarise(db: sqlite3.Connection, sensor: str, view: View, start: float, end: float) -> None:
    for layout, series in _pieces(_rows(db, sensor, view, start, end)):
        steps = np.diff(series.time)
        # No block spans a gap, such as the time between two batches: retention counts on that.
        # A single step has none to be compared with, so it is taken for one.
        usual = np.median(steps) if len(steps) > 1 else 0.0
        gaps = np.flatnonzero(steps > 1.5 * usual) + 1
        runs = itertools.pairwise([0, *gaps.tolist(), len(series.time)])
        starts = np.array([at for first, after in runs for at in range(first, after, _BLOCK)])
        time, quality, numbers = extremes(series, starts)
        blocks = zip(time.reshape(-1, 2).tolist(), quality[::2].tolist(), strict=True)
        db.executemany(
            "INSERT INTO trends VALUES (?, ?, ?, ?, ?, ?, ?)",
            [
                (sensor, view, *span, layout, worst, numbers[2 * i : 2 * i + 2].astype("<f8").tobytes())
                for i, (span, worst) in enumerate(blocks)
            ],
        )


def _after(time: float) -> float:
    return math.nextafter(time, math.inf)


def _before(time: float) -> float:
    return math.nextafter(time, -math.inf)
