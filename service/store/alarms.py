"""Every alarm that was raised, and its acknowledgement."""

import sqlite3

from service.sensing.updates import Alarm
from service.store.database import Database


class Alarms:
    def __init__(self, database: Database) -> None:
        self._database = database

    @staticmethod
    def write(db: sqlite3.Connection, alarm: Alarm) -> None:
        db.execute(
            "INSERT INTO alarms VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE "
            "SET message = excluded.message, size = excluded.size, cleared_at = excluded.cleared_at",
            alarm,
        )

    def acknowledge(self, alarm_id: str, time: float) -> None:
        """The first acknowledgement stands."""
        with self._database.writing(durable=True) as db:
            query = "UPDATE alarms SET acknowledged_at = ? WHERE id = ? AND acknowledged_at IS NULL"
            db.execute(query, (time, alarm_id))

    def find(self, alarm_id: str) -> Alarm | None:
        with self._database.reading() as db:
            found = db.execute("SELECT * FROM alarms WHERE id = ?", (alarm_id,)).fetchone()
        return Alarm(*found) if found else None

    def read(self, sensor: str | None = None, active: bool | None = None, limit: int = 1000) -> list[Alarm]:
        """The last `limit` that were raised, oldest first."""
        with self._database.reading() as db:
            found = db.execute(
                "SELECT * FROM alarms WHERE (?1 IS NULL OR sensor = ?1) "
                "AND (?2 IS NULL OR (cleared_at IS NULL) = ?2) ORDER BY raised_at DESC, id LIMIT ?3",
                (sensor, active, limit),
            ).fetchall()
        return [Alarm(*row) for row in reversed(found)]
