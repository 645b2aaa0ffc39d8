"""The tables together."""

from pathlib import Path

from service.sensing.updates import Update
from service.store.alarms import Alarms
from service.store.database import Database
from service.store.history import History
from service.store.journal import Journal, Request
from service.store.lab import LabResults


class Store:
    """Every call may wait for the disk, so keep them off the event loop."""

    def __init__(self, path: Path) -> None:
        self.database = Database(path)
        self.journal = Journal(self.database)
        self.history = History(self.database)
        self.lab = LabResults(self.database)
        self.alarms = Alarms(self.database)

    def record(self, sensor: str, sequence: int, request: Request, layout: int, update: Update) -> None:
        """An entry and all that came of it, or after a crash neither."""
        with self.database.writing() as db:
            self.journal.append(db, sensor, sequence, request)
            if update.published:
                self.history.write(db, sensor, "published", layout, [update.published])
            self.history.write(db, sensor, "revised", layout, update.revised)
            for record in update.lab.values():
                self.lab.write(db, sensor, record)
            for alarm in update.alarms.values():
                self.alarms.write(db, alarm)

    def close(self) -> None:
        self.database.close()
