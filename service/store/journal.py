"""A snapshot of each sensor's memory, and all that the sensor was told since, in order."""

import sqlite3
from collections.abc import Mapping
from typing import NamedTuple

from estimators.checkpoint import dumps
from service.sensing.entries import Entry
from service.store.database import Database, insert


class Snapshot(NamedTuple):
    """A sensor's memory after the journal entry `sequence`, under the settings `fingerprint`.

    The timeline's frames are most of it, so they are kept apart, in numbered `blocks`.
    None stands for a block that is the same as in the snapshot before.
    """

    sequence: int
    fingerprint: str
    memory: bytes
    blocks: Mapping[int, bytes | None]


class Request(NamedTuple):
    """An entry for a sensor. One with a `ticket` waits in the inbox, on disk, until it is journalled."""

    entry: Entry
    ticket: int | None = None


class Saved(NamedTuple):
    """All that is stored for a sensor to go on from: `entries` by sequence, and the `inbox` by ticket."""

    snapshot: Snapshot | None
    entries: dict[int, bytes]
    inbox: dict[int, bytes]


class Journal:
    def __init__(self, database: Database) -> None:
        self._database = database

    @staticmethod
    def promise(db: sqlite3.Connection, sensor: str, entry: Entry) -> Request:
        """Puts the entry in the inbox, so that the sensor gets it even after a crash."""
        cursor = db.execute("INSERT INTO inbox (sensor, entry) VALUES (?, ?)", (sensor, dumps(entry)))
        return Request(entry, cursor.lastrowid)

    @staticmethod
    def save(db: sqlite3.Connection, sensor: str, snapshot: Snapshot) -> None:
        """The snapshot takes the place of the journal so far."""
        db.execute("INSERT OR REPLACE INTO snapshots VALUES (?, ?, ?, ?)", (sensor, *snapshot[:3]))
        db.execute("DELETE FROM journal WHERE sensor = ? AND sequence <= ?", (sensor, snapshot.sequence))
        kept = ",".join(str(block) for block, frames in snapshot.blocks.items() if frames is None)
        db.execute(f"DELETE FROM snapshot_frames WHERE sensor = ? AND block NOT IN ({kept})", (sensor,))
        changed = [(sensor, block, frames) for block, frames in snapshot.blocks.items() if frames]
        insert(db, "INSERT INTO snapshot_frames", changed)

    def load(self, sensor: str) -> Saved:
        with self._database.reading() as db:

            def table(key: str, content: str, name: str) -> dict[int, bytes]:
                query = f"SELECT {key}, {content} FROM {name} WHERE sensor = ? ORDER BY {key}"
                return dict(db.execute(query, (sensor,)))

            query = "SELECT sequence, fingerprint, memory FROM snapshots WHERE sensor = ?"
            snapshot = None
            for sequence, fingerprint, memory in db.execute(query, (sensor,)):
                snapshot = Snapshot(
                    sequence, fingerprint, memory, table("block", "frames", "snapshot_frames")
                )
            return Saved(snapshot, table("sequence", "entry", "journal"), table("ticket", "entry", "inbox"))
