"""Deletes what is too old, and the oldest estimates once the file is at its size limit.

SQLite fills the freed pages again, so the file stops growing. It does not shrink.
"""

import heapq
import logging
import sqlite3
import time
from collections.abc import Iterator

from service.config.store import StoreSettings
from service.store.database import Database
from service.store.schema import pragma
from service.store.views import SHARED, VIEWS, select
from service.times import iso

log = logging.getLogger(__name__)

_ROWS_AT_ONCE = 500


class Retention:
    def __init__(self, database: Database, settings: StoreSettings) -> None:
        self._database, self._settings = database, settings
        self._said_full = False

    def steps(self) -> Iterator[None]:
        """One pass. It yields after each short transaction, so that others can write in between."""
        now, oldest = time.time(), []
        for sensor, first, last in self._spans():
            expiry = self._expiry(sensor, first, last, now)
            # In lumps, as a transaction for every few rows would cost more than writing them did.
            if first < expiry - self._settings.keep_history / 1000:
                while first < expiry:
                    first = self._delete_estimates(sensor, expiry)
                    yield
            if first < last:
                oldest.append((first, sensor, last))
        heapq.heapify(oldest)
        limit = self._settings.max_size
        if self._used_bytes() > limit:
            # Snapshots cannot be pruned, and must not crowd out all of the history.
            limit = max(limit, self._snapshot_bytes() + limit // 2)
        while oldest and self._used_bytes() > limit:
            first, sensor, last = heapq.heappop(oldest)
            if not self._said_full:
                self._said_full = True
                log.warning(
                    "The store is at store.max_size: estimates from %s on make way for new ones.", iso(first)
                )
            if (first := self._delete_estimates(sensor, last)) < last:
                heapq.heappush(oldest, (first, sensor, last))
            yield

    def delete_old_records(self) -> None:
        keep, now, spans = self._settings.keep_records, time.time(), self._spans()
        with self._database.writing() as db:
            for sensor, _, last in spans:
                whose = sensor, min(now, last) - keep
                db.execute(
                    "DELETE FROM lab WHERE sensor = ? AND sampled_at < ? AND status != 'pending'", whose
                )
                db.execute(
                    "DELETE FROM alarms WHERE sensor = ?1 AND raised_at < ?2 AND cleared_at < ?2", whose
                )
            db.execute(
                "DELETE FROM audit WHERE time < min(?, (SELECT max(time) FROM audit)) - ?", (now, keep)
            )

    def _expiry(self, sensor: str, first: float, last: float, now: float) -> float:
        """By the earlier of two clocks, so that neither can wipe the history by jumping ahead."""
        keep = self._settings.keep_history
        expiry = min(now, last) - keep
        if last - now < keep / 100 or last - first < keep:
            return expiry
        # An accelerated plant stays ahead for good. The time that its rows cover is what no jump adds to.
        query = "SELECT total(until - time) FROM trends WHERE sensor = ? AND view = 'published'"
        with self._database.reading() as db:
            covered: float = db.execute(query, (sensor,)).fetchone()[0]
        return max(expiry, first + covered - keep)

    def _spans(self) -> list[tuple[str, float, float]]:
        """The first and last time in the history of each sensor, running or not."""
        first, last = (
            select("time", "published", newest_first=newest, sensor="snapshots.sensor")
            for newest in (False, True)
        )
        query = f"SELECT sensor, ({first} LIMIT 1), ({last} LIMIT 1) FROM snapshots"
        with self._database.reading() as db:
            return [span for span in db.execute(query) if span[1] is not None]

    def _delete_estimates(self, sensor: str, before: float) -> float:
        """The oldest of them. Gives the time before which none is left."""
        with self._database.writing() as db:
            before = min(before, _time_of_row(db, sensor, _ROWS_AT_ONCE) or before)
            views = f"sensor = ?1 AND view IN {SHARED + VIEWS} AND time < ?2"
            db.execute(f"DELETE FROM history WHERE {views}", (sensor, before))
            db.execute(f"DELETE FROM trends WHERE {views}", (sensor, before))
        return before

    def _snapshot_bytes(self) -> int:
        with self._database.reading() as db:
            memories = db.execute("SELECT total(length(memory)) FROM snapshots").fetchone()[0]
            return int(
                memories + db.execute("SELECT total(length(frames)) FROM snapshot_frames").fetchone()[0]
            )

    def _used_bytes(self) -> int:
        with self._database.reading() as db:
            return (pragma(db, "page_count") - pragma(db, "freelist_count")) * pragma(db, "page_size")


def _time_of_row(db: sqlite3.Connection, sensor: str, index: int) -> float | None:
    query = select("time", "published") + " LIMIT 1 OFFSET ?2"
    found = db.execute(query, (sensor, index)).fetchone()
    return found[0] if found else None
