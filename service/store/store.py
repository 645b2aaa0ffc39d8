"""The tables together."""

import contextlib
import shutil
import sqlite3
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from estimators.checkpoint import dumps
from service.store.alarms import Alarms
from service.store.audit import Audit
from service.store.database import Database, insert
from service.store.history import History
from service.store.journal import Journal
from service.store.lab import LabResults
from service.store.recorder import Change, Recorder
from service.store.trends import Trends


class StoreHealth(NamedTuple):
    """A `failing` store is tried again and again. A `damaged` one is left alone until the next start."""

    state: Literal["ok", "failing", "damaged"]
    reason: str
    size_bytes: int
    free_bytes: int
    unwritten_bytes: int
    lost_entries: int


class Store:
    """Every call but `health` may wait for the disk, so keep them off the event loop."""

    def __init__(self, path: Path) -> None:
        self.database = Database(path)
        self.recorder = Recorder(self.database, self._write)
        self.journal = Journal(self.database)
        self.history = History(self.database, self.recorder)
        self.trends = Trends(self.database)
        self.lab = LabResults(self.database, self.recorder)
        self.alarms = Alarms(self.database, self.recorder)
        self.audit = Audit(self.database)
        self._size = self._free = 0
        self.measure()

    def measure(self) -> None:
        """Look at the disk, for `health`."""
        path = self.database.path
        with contextlib.suppress(OSError):
            self._free = shutil.disk_usage(path.parent).free
            self._size = sum(file.stat().st_size for file in (path, Path(f"{path}-wal")) if file.exists())

    def health(self) -> StoreHealth:
        database, recorder = self.database, self.recorder
        reason = recorder.trouble or database.fault
        state: Literal["ok", "failing", "damaged"] = (
            "damaged" if database.damage else "failing" if reason else "ok"
        )
        return StoreHealth(state, reason, self._size, self._free, recorder.unwritten, recorder.refused)

    def close(self) -> None:
        self.recorder.close()
        self.database.close()

    def _write(self, db: sqlite3.Connection, changes: Sequence[Change]) -> None:
        lines = [(c.sensor, c.sequence, dumps(c.entry)) for c in changes if c.entry is not None]
        insert(db, "REPLACE INTO journal", lines)
        self.history.write(db, changes)
        for change in changes:
            self.trends.roll_up(db, change.sensor, change.update)
            for ticket in change.tickets:
                db.execute("DELETE FROM inbox WHERE ticket = ?", (ticket,))
            for record in change.update.lab.values():
                self.lab.write(db, change.sensor, record)
            for alarm in change.update.alarms.values():
                self.alarms.write(db, alarm)
            if change.snapshot:
                self.journal.save(db, change.sensor, change.snapshot)
