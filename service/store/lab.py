"""Every lab result that was ever received, and what became of it."""

import math
import sqlite3

from estimators.checkpoint import dumps, loads
from service.sensing.entries import Acceptance, LabResult, Withdrawal
from service.sensing.updates import LabRecord
from service.store.database import Database
from service.store.journal import Journal, Request
from service.times import iso


class Conflict(ValueError):
    """A request contradicts what is stored."""


class LabResults:
    """Each change is on disk when it returns, along with the request that takes it to the sensor."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def receive(self, sensor: str, result: LabResult) -> Request | None:
        """None if this very result is already known."""
        with self._database.writing(durable=True) as db:
            if not (record := _find(db, sensor, result.id)):
                self.write(db, sensor, LabRecord(result))
                return Journal.promise(db, sensor, result)
        known = record.result
        if (known.sampled_at, known.entered, known.below) != (
            result.sampled_at,
            result.entered,
            result.below,
        ):
            raise Conflict(
                f'the id "{result.id}" already names another result, sampled at {iso(known.sampled_at)}. '
                "To correct that one, withdraw it and send this under a new id."
            )
        return None

    def withdraw(self, sensor: str, result_id: str) -> Request | None:
        """None if there is nothing to do."""
        with self._database.writing(durable=True) as db:
            record = _find(db, sensor, result_id)
            if not record or record.status == "withdrawn":
                return None
            # The sensor takes this reason away if it can still run that time again.
            kept = "the estimates have not been revised for this" if record.status == "applied" else ""
            self.write(db, sensor, record._replace(status="withdrawn", reason=kept))
            return Journal.promise(db, sensor, Withdrawal(result_id))

    def accept(self, sensor: str, result_id: str) -> Request | None:
        with self._database.writing(durable=True) as db:
            record = _find(db, sensor, result_id)
            if not record or record.status == "applied":
                return None
            if record.status != "suspect":
                raise Conflict(
                    f'the result "{result_id}" is {record.status}. Only a suspect one can be accepted.'
                )
            return Journal.promise(db, sensor, Acceptance(result_id))

    @staticmethod
    def write(db: sqlite3.Connection, sensor: str, record: LabRecord) -> None:
        """A withdrawal is final, even if the sensor has not heard of it yet."""
        db.execute(
            "INSERT INTO lab VALUES (?, ?, ?, ?, ?) ON CONFLICT (sensor, id) DO UPDATE "
            "SET status = excluded.status, record = excluded.record "
            "WHERE status != 'withdrawn' OR excluded.status = 'withdrawn'",
            (sensor, record.result.id, record.result.sampled_at, record.status, dumps(record)),
        )

    def find(self, sensor: str, result_id: str) -> LabRecord | None:
        with self._database.reading() as db:
            return _find(db, sensor, result_id)

    def read(
        self, sensor: str, start: float = -math.inf, end: float = math.inf, limit: int = 1000
    ) -> list[LabRecord]:
        """The last `limit` that were sampled from `start` to `end`, oldest first."""
        with self._database.reading() as db:
            found = db.execute(
                "SELECT record FROM lab WHERE sensor = ? AND sampled_at BETWEEN ? AND ? "
                "ORDER BY sampled_at DESC, id DESC LIMIT ?",
                (sensor, start, end, limit),
            ).fetchall()
        return [loads(record) for (record,) in reversed(found)]


def _find(db: sqlite3.Connection, sensor: str, result_id: str) -> LabRecord | None:
    found = db.execute("SELECT record FROM lab WHERE sensor = ? AND id = ?", (sensor, result_id)).fetchone()
    return loads(found[0]) if found else None
