"""Opens the file at the current format, and lends out connections."""

import contextlib
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path

from service.errors import UserError

_APPLICATION_ID = int.from_bytes(b"poly")

# One script per format version, each leading from the version before. Released ones never change.
MIGRATIONS = (
    """
    CREATE TABLE journal (
        sensor TEXT NOT NULL, sequence INTEGER NOT NULL, time REAL, entry BLOB NOT NULL,
        PRIMARY KEY (sensor, sequence)
    ) WITHOUT ROWID;
    CREATE TABLE inbox (ticket INTEGER PRIMARY KEY AUTOINCREMENT, sensor TEXT NOT NULL, entry BLOB NOT NULL);
    CREATE TABLE snapshots (
        sensor TEXT PRIMARY KEY, sequence INTEGER NOT NULL, fingerprint TEXT NOT NULL, memory BLOB NOT NULL
    );
    CREATE TABLE layouts (id INTEGER PRIMARY KEY, quantities BLOB NOT NULL UNIQUE);
    CREATE TABLE history (
        sensor TEXT NOT NULL, view TEXT NOT NULL, time REAL NOT NULL, layout INTEGER NOT NULL,
        quality TEXT NOT NULL, reasons TEXT NOT NULL, batch REAL, numbers BLOB NOT NULL,
        PRIMARY KEY (sensor, view, time)
    ) WITHOUT ROWID;
    CREATE TABLE lab (
        sensor TEXT NOT NULL, id TEXT NOT NULL, sampled_at REAL NOT NULL, status TEXT NOT NULL,
        record BLOB NOT NULL,
        PRIMARY KEY (sensor, id)
    );
    CREATE INDEX lab_by_time ON lab (sensor, sampled_at);
    CREATE TABLE alarms (
        id TEXT PRIMARY KEY, sensor TEXT NOT NULL, kind TEXT NOT NULL, subject TEXT NOT NULL,
        raised_at REAL NOT NULL, onset REAL NOT NULL, message TEXT NOT NULL, size REAL,
        cleared_at REAL, acknowledged_at REAL
    );
    CREATE INDEX alarms_by_time ON alarms (raised_at);
    """,
)


class Database:
    """Any thread may use it. Writers take turns; readers do not wait for them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()
        try:
            self._writer = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            self._migrate()
        except sqlite3.Error as error:
            raise UserError(f"the store {path} cannot be opened: {error}. Check store.path.") from error

    def _migrate(self) -> None:
        def pragma(name: str) -> int:
            return int(self._writer.execute(f"PRAGMA {name}").fetchone()[0])

        version = pragma("user_version")
        if pragma("application_id") != _APPLICATION_ID and pragma("schema_version"):
            raise UserError(f"{self.path} is some other program's database. Give store.path a new file.")
        if version > len(MIGRATIONS):
            raise UserError(f"the store {self.path} was written by a newer polysense. Upgrade to open it.")
        self._writer.execute("PRAGMA journal_mode = WAL")
        for number, script in enumerate(MIGRATIONS[version:], version + 1):
            marks = f"PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {number};"
            self._writer.executescript(f"BEGIN; {script} {marks} COMMIT;")

    @contextlib.contextmanager
    def writing(self, durable: bool = False) -> Iterator[sqlite3.Connection]:
        """One transaction. A `durable` one survives a power cut; every one survives a crash."""
        with self._lock:
            self._writer.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            self._writer.execute("BEGIN IMMEDIATE")
            with self._writer:
                yield self._writer

    @contextlib.contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        with contextlib.closing(
            sqlite3.connect(f"{self.path.resolve().as_uri()}?mode=ro", uri=True)
        ) as reader:
            yield reader

    def close(self) -> None:
        with self._lock:
            self._writer.close()
