"""What each sensor was told, in order, and a snapshot of its memory from which to go on."""

import sqlite3
from typing import NamedTuple

from estimators.checkpoint import dumps, loads
from service.sensing.entries import Entry
from service.store.database import Database


class Snapshot(NamedTuple):
    """A sensor's memory after the journal entry `sequence`, under the settings `fingerprint`."""

    sequence: int
    fingerprint: str
    memory: bytes


class Request(NamedTuple):
    """An entry for a sensor. One with a `ticket` waits in the inbox, on disk, until it is journalled."""

    entry: Entry
    ticket: int | None = None


class Journal:
    def __init__(self, database: Database) -> None:
        self._database = database

    @staticmethod
    def promise(db: sqlite3.Connection, sensor: str, entry: Entry) -> Request:
        cursor = db.execute("INSERT INTO inbox (sensor, entry) VALUES (?, ?)", (sensor, dumps(entry)))
        return Request(entry, cursor.lastrowid)

    @staticmethod
    def append(db: sqlite3.Connection, sensor: str, sequence: int, request: Request) -> None:
        time = getattr(request.entry, "time", None)
        db.execute("INSERT INTO journal VALUES (?, ?, ?, ?)", (sensor, sequence, time, dumps(request.entry)))
        if request.ticket is not None:
            db.execute("DELETE FROM inbox WHERE ticket = ?", (request.ticket,))

    def save(self, sensor: str, snapshot: Snapshot) -> None:
        with self._database.writing() as db:
            db.execute("INSERT OR REPLACE INTO snapshots VALUES (?, ?, ?, ?)", (sensor, *snapshot))

    def snapshot(self, sensor: str) -> Snapshot | None:
        with self._database.reading() as db:
            query = "SELECT sequence, fingerprint, memory FROM snapshots WHERE sensor = ?"
            found = db.execute(query, (sensor,)).fetchone()
        return Snapshot(*found) if found else None

    def entries(self, sensor: str, after: int) -> list[Entry]:
        with self._database.reading() as db:
            query = "SELECT entry FROM journal WHERE sensor = ? AND sequence > ? ORDER BY sequence"
            return [loads(entry) for (entry,) in db.execute(query, (sensor, after))]

    def waiting(self, sensor: str) -> list[Request]:
        with self._database.reading() as db:
            query = "SELECT entry, ticket FROM inbox WHERE sensor = ? ORDER BY ticket"
            return [Request(loads(entry), ticket) for entry, ticket in db.execute(query, (sensor,))]
