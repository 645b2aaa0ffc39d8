"""Every alarm that was raised, and its acknowledgement."""

import contextlib
import json
import math
import sqlite3
import threading
from collections.abc import Iterable
from typing import Any

from service.sensing.updates import Alarm
from service.store.audit import Actor, Audit
from service.store.database import Database, StoreError
from service.store.recorder import Recorder
from service.store.views import select

_MOST_CLEARED_IN_MEMORY = 1000
_INTO = f"INTO alarms VALUES ({', '.join('?' * 12)})"


class Alarms:
    """The active and the latest are also held in memory, so that a failing disk hides none of them."""

    def __init__(self, database: Database, recorder: Recorder) -> None:
        self._database, self._recorder = database, recorder
        self._lock = threading.Lock()
        self._active: dict[str, Alarm] = {}
        self._cleared: dict[str, Alarm] = {}

    def notice(self, alarms: Iterable[Alarm]) -> None:
        with self._lock:
            for alarm in alarms:
                self._active.pop(alarm.id, None)
                self._cleared.pop(alarm.id, None)
                (self._active if alarm.cleared_at is None else self._cleared)[alarm.id] = alarm
            while len(self._cleared) > _MOST_CLEARED_IN_MEMORY:
                del self._cleared[next(iter(self._cleared))]

    @staticmethod
    def write(db: sqlite3.Connection, alarm: Alarm) -> None:
        db.execute(
            f"INSERT {_INTO} ON CONFLICT (id) DO UPDATE SET "
            "onset = excluded.onset, message = excluded.message, size = excluded.size, "
            "cleared_at = excluded.cleared_at, causes = excluded.causes, advice = excluded.advice",
            _pack(alarm),
        )

    def acknowledge(self, alarm: Alarm, time: float, by: Actor, comment: str = "") -> bool:
        """Whether it is the first, which stands. It is on disk when this returns."""
        with self._database.writing() as db:
            db.execute(f"INSERT OR IGNORE {_INTO}", _pack(alarm))
            query = "UPDATE alarms SET acknowledged_at = ? WHERE id = ? AND acknowledged_at IS NULL"
            if first := bool(db.execute(query, (time, alarm.id)).rowcount):
                detail = f"{alarm.message} Comment: {comment}" if comment else alarm.message
                Audit.note(db, alarm.sensor, "alarm_acknowledged", alarm.id, detail, by)
        return first

    def clear_all_but(self, sensors: Iterable[str]) -> None:
        """Nothing else would ever clear the alarms of a sensor that no longer runs."""
        running = set(sensors)
        if orphans := [alarm for alarm in self.read(active=True, limit=10**9) if alarm.sensor not in running]:
            last = select("time", "published", newest_first=True, sensor="alarms.sensor") + " LIMIT 1"
            with self._database.writing() as db:
                db.executemany(
                    f"UPDATE alarms SET cleared_at = max(raised_at, ifnull(({last}), 0)) WHERE id = ?",
                    [(alarm.id,) for alarm in orphans],
                )

    def find(self, alarm_id: str) -> Alarm | None:
        found = [alarm for alarm in self._select("WHERE id = ?", alarm_id) if alarm.id == alarm_id]
        if not found and self._database.damage:
            raise StoreError(self._database.damage)
        return found[0] if found else None

    def read(
        self,
        sensor: str | None = None,
        active: bool | None = None,
        limit: int = 1000,
        start: float = -math.inf,
        end: float = math.inf,
    ) -> list[Alarm]:
        """The last `limit` that were raised from `start` to `end`, oldest first."""
        whose = "" if sensor is None else "AND sensor = ?4"
        state = {None: "", True: "AND cleared_at IS NULL", False: "AND cleared_at IS NOT NULL"}[active]
        clause = (
            f"WHERE raised_at BETWEEN ?1 AND ?2 {whose} {state} ORDER BY raised_at DESC, id DESC LIMIT ?3"
        )
        found = [
            alarm
            for alarm in self._select(clause, start, end, limit, *([] if sensor is None else [sensor]))
            if sensor in (None, alarm.sensor)
            and active in (None, alarm.cleared_at is None)
            and start <= alarm.raised_at <= end
        ]
        return sorted(found, key=lambda alarm: (alarm.raised_at, alarm.id))[-limit:]

    def _select(self, clause: str, *values: object) -> list[Alarm]:
        """While the store is in trouble, also all that are in memory, whether they fit the clause or not."""
        stored: dict[str, Alarm] = {}
        with contextlib.suppress(StoreError), self._database.reading() as db:
            stored = {row[0]: _unpack(row) for row in db.execute(f"SELECT * FROM alarms {clause}", values)}
            if not self._recorder.trouble:
                return list(stored.values())
        with self._lock:
            held = [*self._cleared.values(), *self._active.values()]
        for alarm in held:
            stored[alarm.id] = alarm._replace(acknowledged_at=stored.get(alarm.id, alarm).acknowledged_at)
        return list(stored.values())


def _pack(alarm: Alarm) -> tuple[object, ...]:
    return *alarm[:10], json.dumps(alarm.causes), alarm.advice


def _unpack(row: Any) -> Alarm:
    causes = tuple((subject, probability) for subject, probability in json.loads(row[10]))
    return Alarm(*row[:10])._replace(causes=causes, advice=row[11])
