"""The published and the revised history."""

import json
import math
import sqlite3
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from estimators import Estimate
from estimators.checkpoint import dumps, loads
from estimators.system import Quantity
from estimators.values import Array
from service.sensing.updates import Row
from service.store.database import Database

View = Literal["published", "revised"]
Layout = tuple[Quantity, ...]


class History:
    """Each row names its layout, so rows stay readable after a sensor's quantities have changed."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def layout_id(self, quantities: Sequence[Quantity]) -> int:
        encoded = dumps(tuple(quantities))
        with self._database.writing() as db:
            db.execute("INSERT OR IGNORE INTO layouts (quantities) VALUES (?)", (encoded,))
            return int(db.execute("SELECT id FROM layouts WHERE quantities = ?", (encoded,)).fetchone()[0])

    @staticmethod
    def write(db: sqlite3.Connection, sensor: str, view: View, layout: int, rows: Iterable[Row]) -> None:
        if_known = "IGNORE" if view == "published" else "REPLACE"
        db.executemany(
            f"INSERT OR {if_known} INTO history VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            (
                (sensor, view, r.estimate.time, layout, r.quality, json.dumps(r.reasons), r.batch, _pack(r))
                for r in rows
            ),
        )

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
        with self._database.reading() as db:
            found = db.execute(
                "SELECT time, layout, quality, reasons, batch, numbers FROM history "
                "WHERE sensor = ? AND view = ? AND time BETWEEN ? AND ? "
                f"ORDER BY time {'DESC' if newest_first else ''} LIMIT ?",
                (sensor, view, start, end, limit),
            ).fetchall()
            layouts = {
                layout: loads(
                    db.execute("SELECT quantities FROM layouts WHERE id = ?", (layout,)).fetchone()[0]
                )
                for layout in {row[1] for row in found}
            }
        return [
            (layouts[layout], Row(*_unpack(time, numbers), quality, tuple(json.loads(reasons)), batch))
            for time, layout, quality, reasons, batch, numbers in found
        ]

    def last_time(self, sensor: str) -> float | None:
        with self._database.reading() as db:
            query = "SELECT max(time) FROM history WHERE sensor = ? AND view = 'published'"
            time: float | None = db.execute(query, (sensor,)).fetchone()[0]
            return time


def _pack(row: Row) -> bytes:
    return np.array((*row.estimate[1:], row.readings), "<f8").tobytes()


def _unpack(time: float, numbers: bytes) -> tuple[Estimate, Array]:
    *estimate, readings = np.frombuffer(numbers, "<f8").reshape(5, -1)
    return Estimate(time, *estimate), readings
