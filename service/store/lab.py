"""Every lab result that was ever received, and what became of it."""

import math
import sqlite3
from collections.abc import Iterable

from estimators.checkpoint import dumps, loads
from service.sensing.entries import Acceptance, LabResult, Withdrawal
from service.sensing.updates import LabRecord
from service.store.audit import Actor, Audit
from service.store.database import Database
from service.store.journal import Journal, Request
from service.store.recorder import Recorder
from service.times import iso


class Conflict(ValueError):
    """A request contradicts what is stored."""


class LabResults:
    """Each change is on disk when it returns, along with the requests that take it to the sensor.

    A change that was made before gives no request.
    """

    def __init__(self, database: Database, recorder: Recorder) -> None:
        self._database, self._recorder = database, recorder

    def receive(self, sensor: str, results: Iterable[LabResult], by: Actor) -> list[Request]:
        """All of them, or on a conflict none."""
        requests = []
        with self._database.writing() as db:
            for result in results:
                if not (record := _find(db, sensor, result.id)):
                    self.write(db, sensor, LabRecord(result))
                    Audit.note(db, sensor, "lab_entered", result.id, _described(result), by)
                    requests.append(Journal.promise(db, sensor, result))
                elif _content(record.result) != _content(result):
                    raise Conflict(
                        f'the id "{result.id}" already names another result: {_described(record.result)}. '
                        "To correct that one, withdraw it and send this under a new id."
                    )
        return requests

    def withdraw(self, sensor: str, result_id: str, by: Actor) -> list[Request]:
        self._recorder.settle(sensor)
        with self._database.writing() as db:
            record = _find(db, sensor, result_id)
            if not record or record.status == "withdrawn":
                return []
            # The sensor takes this reason away if it can still run that time again.
            kept = "the estimates have not been revised for this" if record.status == "applied" else ""
            self.write(db, sensor, record._replace(status="withdrawn", reason=kept))
            Audit.note(db, sensor, "lab_withdrawn", result_id, _described(record.result), by)
            return [Journal.promise(db, sensor, Withdrawal(result_id))]

    def accept(self, sensor: str, result_id: str, by: Actor) -> list[Request]:
        self._recorder.settle(sensor)
        with self._database.writing() as db:
            record = _find(db, sensor, result_id)
            if not record or record.status == "applied":
                return []
            if record.status != "suspect":
                raise Conflict(
                    f'the result "{result_id}" is {record.status}. Only a suspect one can be accepted.'
                )
            Audit.note(db, sensor, "lab_accepted", result_id, _described(record.result), by)
            return [Journal.promise(db, sensor, Acceptance(result_id))]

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
        self._recorder.settle(sensor)
        with self._database.reading() as db:
            return _find(db, sensor, result_id)

    def pending(self, sensor: str) -> list[LabRecord]:
        self._recorder.settle(sensor)
        with self._database.reading() as db:
            query = "SELECT record FROM lab INDEXED BY lab_pending WHERE sensor = ? AND status = 'pending'"
            return [loads(record) for (record,) in db.execute(query, (sensor,))]

    def read(
        self, sensor: str, start: float = -math.inf, end: float = math.inf, limit: int = 1000
    ) -> list[LabRecord]:
        """The last `limit` that were sampled from `start` to `end`, oldest first."""
        self._recorder.settle(sensor)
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


def _content(result: LabResult) -> object:
    return result.sampled_at, result.entered, result.below


def _described(result: LabResult) -> str:
    values = (f"{name} {'<' if name in result.below else '='} {x:.12g}" for name, x in result.entered.items())
    return f"{', '.join(values)}, sampled at {iso(result.sampled_at)}"
