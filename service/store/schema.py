"""The file's format, and the way from an older one to it."""

import sqlite3
from pathlib import Path

from service.errors import UserError

_APPLICATION_ID = int.from_bytes(b"poly")

# One script per format version, each leading from the version before. Released ones never change.
MIGRATIONS = (
    """
    CREATE TABLE journal (
        sensor TEXT NOT NULL, sequence INTEGER NOT NULL, entry BLOB NOT NULL,
        PRIMARY KEY (sensor, sequence)
    ) WITHOUT ROWID;
    CREATE TABLE inbox (ticket INTEGER PRIMARY KEY AUTOINCREMENT, sensor TEXT NOT NULL, entry BLOB NOT NULL);
    CREATE TABLE snapshots (
        sensor TEXT PRIMARY KEY, sequence INTEGER NOT NULL, fingerprint TEXT NOT NULL, memory BLOB NOT NULL
    );
    CREATE TABLE snapshot_frames (
        sensor TEXT NOT NULL, block INTEGER NOT NULL, frames BLOB NOT NULL,
        PRIMARY KEY (sensor, block)
    );
    CREATE TABLE layouts (id INTEGER PRIMARY KEY, quantities BLOB NOT NULL);
    CREATE TABLE history (
        sensor TEXT NOT NULL, view TEXT NOT NULL, time REAL NOT NULL, layout INTEGER NOT NULL,
        quality TEXT NOT NULL, reasons TEXT NOT NULL, batch REAL, numbers BLOB NOT NULL,
        PRIMARY KEY (sensor, view, time)
    ) WITHOUT ROWID;
    CREATE INDEX batch_starts ON history (sensor, time) WHERE view = 'revised' AND batch = time;
    CREATE TABLE trends (
        sensor TEXT NOT NULL, view TEXT NOT NULL, time REAL NOT NULL, until REAL NOT NULL,
        layout INTEGER NOT NULL, quality INTEGER NOT NULL, numbers BLOB NOT NULL,
        PRIMARY KEY (sensor, view, time)
    ) WITHOUT ROWID;
    CREATE TABLE lab (
        sensor TEXT NOT NULL, id TEXT NOT NULL, sampled_at REAL NOT NULL, status TEXT NOT NULL,
        record BLOB NOT NULL,
        PRIMARY KEY (sensor, id)
    );
    CREATE INDEX lab_by_time ON lab (sensor, sampled_at);
    CREATE INDEX lab_pending ON lab (sensor) WHERE status = 'pending';
    CREATE TABLE alarms (
        id TEXT PRIMARY KEY, sensor TEXT NOT NULL, kind TEXT NOT NULL, subject TEXT NOT NULL,
        raised_at REAL NOT NULL, onset REAL NOT NULL, message TEXT NOT NULL, size REAL,
        cleared_at REAL, acknowledged_at REAL
    );
    CREATE INDEX alarms_by_time ON alarms (raised_at);
    CREATE INDEX alarms_by_sensor ON alarms (sensor, raised_at);
    CREATE INDEX alarms_active ON alarms (raised_at) WHERE cleared_at IS NULL;
    CREATE TABLE audit (
        id INTEGER PRIMARY KEY AUTOINCREMENT, time REAL NOT NULL, sensor TEXT NOT NULL, action TEXT NOT NULL,
        subject TEXT NOT NULL, detail TEXT NOT NULL,
        credential TEXT NOT NULL, address TEXT NOT NULL, operator TEXT NOT NULL
    );
    CREATE INDEX audit_by_time ON audit (time);
    """,
    # No row is rewritten, so this is quick whatever the size. A row with no flags pays one byte, for a NULL.
    # From here on, new rows of history are packed (packing.py), and one can serve both views (views.py).
    """
    ALTER TABLE history ADD COLUMN flags TEXT;
    ALTER TABLE alarms ADD COLUMN causes TEXT NOT NULL DEFAULT '[]';
    ALTER TABLE alarms ADD COLUMN advice TEXT NOT NULL DEFAULT '';
    """,
    "ALTER TABLE history ADD COLUMN revision BLOB;",
)


def pragma(db: sqlite3.Connection, name: str) -> int:
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])


def check_format(db: sqlite3.Connection, path: Path) -> None:
    if pragma(db, "application_id") != _APPLICATION_ID and pragma(db, "schema_version"):
        raise UserError(f"{path} is some other program's database. Give store.path a new file.")
    if pragma(db, "user_version") > len(MIGRATIONS):
        raise UserError(f"the store {path} was written by a newer polysense. Upgrade to open it.")


def migrate(db: sqlite3.Connection) -> None:
    # A row of history that takes over a quarter of a page gets a second page to itself.
    db.execute("PRAGMA page_size = 8192")
    db.execute("PRAGMA journal_mode = WAL")
    version = pragma(db, "user_version")
    for number, script in enumerate(MIGRATIONS[version:], version + 1):
        marks = f"PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {number};"
        db.executescript(f"BEGIN; {script} {marks} COMMIT;")


def flaw(db: sqlite3.Connection) -> str:
    """The first thing wrong with the file, if any. This reads all of it."""
    found = str(db.execute("PRAGMA quick_check(1)").fetchone()[0])
    return "" if found == "ok" else found.splitlines()[-1]
