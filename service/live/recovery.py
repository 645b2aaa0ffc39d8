"""Lets a sensor go on after a restart, a change of settings, a failing disk or its own exception."""

import contextlib
import dataclasses
import logging
import math
import random
import time
from collections.abc import Iterable

from estimators.checkpoint import CheckpointError, loads
from service.config.plan import SensorPlan
from service.live.fingerprint import fingerprint
from service.outputs.columns import rearranged
from service.sensing.entries import Entry, LabResult
from service.sensing.late_join import BatchStarts
from service.sensing.sensor import Memory, Sensor, carried_over, tracker_for
from service.sensing.updates import Row, Update
from service.sensing.upgrade import retuned
from service.store import Store, StoreError
from service.store.journal import Request, Saved, Snapshot
from service.store.recorder import Change
from service.store.snapshots import Snapshots

log = logging.getLogger(__name__)

# A snapshot is due once the work that a restart would repeat is worth this many of them.
_WORK_PER_SNAPSHOT = 20
_LEAST_WORK_SECONDS = 0.5
_MOST_ENTRIES = 2000


class RecoverableSensor:
    """Owns `sensor`, and replaces it when it cannot be trusted. For one thread at a time.

    time     no frame at or before this may be handled any more
    waiting  requests that were promised to the sensor and have yet to reach it
    change   why it could not simply resume its stored state, and what it did then; empty if it could
    """

    def __init__(self, plan: SensorPlan, store: Store) -> None:
        self._plan, self._store = plan, store
        self._fingerprint = fingerprint(plan)
        self._snapshots = Snapshots(self._fingerprint)
        self._since: list[Entry] = []
        self._work = self._due = 0.0
        self.change = ""
        # The lab records, alarms and tickets of changes that the store has refused.
        self._missed: tuple[Update, list[int]] | None = None
        saved, last_row = Saved(None, {}, {}), None
        try:
            saved, last_row = store.journal.load(plan.name), store.history.last(plan.name)
        except StoreError as error:
            # To go on writing would replace a state that may yet be sound.
            store.database.give_up(f"what it holds of {plan.name} cannot be read ({error.__cause__})")
        self._sequence = max([saved.snapshot.sequence if saved.snapshot else 0, *saved.entries])
        resumed = self._resume(saved)
        has_run = bool(last_row or store.database.damage)
        self.sensor = resumed or Sensor(plan, Memory(starts=BatchStarts(afresh=has_run)))
        self.time = max(self.sensor.timeline.now, last_row.estimate.time if last_row else -math.inf)
        store.history.declare(plan.name, self.sensor.quantities)
        self.waiting: list[Request] = []
        unreadable = []
        for ticket, entry in saved.inbox.items():
            try:
                self.waiting.append(Request(loads(entry), ticket))
            except CheckpointError:
                unreadable.append(ticket)
        unchanged = resumed and saved.snapshot and saved.snapshot.fingerprint == self._fingerprint
        self._reconcile(unreadable, whole=not unchanged)

    def record(self, request: Request, update: Update, seconds: float) -> None:
        """The sensor has handled the request, in so many seconds of processor time."""
        self._sequence += 1
        self._since.append(request.entry)
        self._work += seconds
        self.time = max(self.time, self.sensor.timeline.now)
        due = self._work >= self._due or len(self._since) >= _MOST_ENTRIES
        self._put(request.entry, update, _tickets(request), snapshot=due)

    def discard(self, request: Request, update: Update) -> None:
        """Stores that the request has failed, so that the sensor is not given it again."""
        self._put(None, update, _tickets(request), snapshot=False)

    def roll_back(self) -> None:
        """Puts the sensor back to where it was after the last recorded entry."""
        try:
            self.sensor = self._run(self._snapshots.latest(), self._since)
        except Exception:
            log.exception("%s: its last state cannot be rebuilt, so it starts afresh", self._plan.name)
            self.start_afresh()

    def start_afresh(self) -> None:
        # The link and the write-back report only their changes, so nothing would raise these again.
        alarms = self.sensor.memory.alarms.items()
        kept = {key: alarm for key, alarm in alarms if alarm.kind in ("link_down", "write_failed")}
        self.sensor = Sensor(self._plan, Memory(alarms=kept, starts=BatchStarts(afresh=True)))
        self._reconcile([], whole=True)

    def close(self) -> None:
        if self._since or self._missed:
            self._put(None, Update(), [], snapshot=True)

    def _resume(self, saved: Saved) -> Sensor | None:
        if not (snapshot := saved.snapshot):
            return None
        reason = "its model, estimator or tuning has changed"
        try:
            memory = self._snapshots.restore(snapshot)
            entries = (loads(saved.entries[n]) for n in range(snapshot.sequence + 1, self._sequence + 1))
            if snapshot.fingerprint == self._fingerprint:
                return self._run(memory, entries)
            if (memory.layout.fresh_start if memory.layout else "") != self._plan.settings.fresh_start:
                reason = "its fresh_start has changed"
            elif carried := self._carry_over(memory, entries):
                sensor, names = carried
                if (head := sensor.timeline.head) and not head.running:
                    sensor.memory.current = self._last_stored_row(sensor)
                kept = ", ".join(names) or "none of its variables"
                self.change = f"{reason}. It goes on with {kept}."
                log.info("%s: %s", self._plan.name, self.change)
                return sensor
        # Another release's memory can fail in any way.
        except Exception as error:
            reason = f"its stored state cannot be used ({error!r})"
        self.change = f"{reason}, so it starts afresh. Its history is kept."
        log.warning("%s: %s", self._plan.name, self.change)
        return None

    def _carry_over(self, memory: Memory, entries: Iterable[Entry]) -> tuple[Sensor, list[str]] | None:
        plan, head = self._plan, memory.past.head
        if memory.layout:
            return carried_over(plan, memory, entries)
        # In format 1, only the row of the belief's own time names its variables.
        belief = head.belief if head else None
        if not (
            belief and (rows := self._store.history.read(plan.name, "revised", belief.time, belief.time))
        ):
            return None
        if not (upgraded := retuned(memory, entries, rows[0][0], plan, tracker_for(plan))):
            return None
        carried = carried_over(plan, upgraded[0])
        return carried and (carried[0], upgraded[1])

    def _last_stored_row(self, sensor: Sensor) -> Row | None:
        """In the sensor's present variables. Between batches and in a stop, it cannot compute its own."""
        rows = self._store.history.read(self._plan.name, "revised", limit=1, newest_first=True)
        return next((rearranged(row, layout, sensor.quantities) for layout, row in rows), None)

    def _run(self, memory: Memory, entries: Iterable[Entry]) -> Sensor:
        sensor = Sensor(self._plan, memory)
        for entry in entries:
            sensor.handle(entry)  # What came of it was stored along with it.
        return sensor

    def _reconcile(self, tickets: list[int], whole: bool) -> None:
        """Bring the stored alarms and lab results into line with the sensor, and take a snapshot.

        They differ if it has started afresh, or if this release computes differently from the last.
        """
        name, memory, update = self._plan.name, self.sensor.memory, Update()
        self._store.recorder.settle(name)
        for alarm in self._store.alarms.read(name, active=True, limit=10**9):
            update.alarms[alarm.id] = alarm._replace(cleared_at=max(self.time, alarm.raised_at))
        update.alarms |= {alarm.id: alarm for alarm in self.sensor.alarms}
        promised = {request.entry.id for request in self.waiting if isinstance(request.entry, LabResult)}
        with contextlib.suppress(StoreError):
            for record in self._store.lab.pending(name):
                if known := memory.lab.get(record.result.id):
                    update.lab[record.result.id] = known
                elif record.result.id not in promised:
                    # Ticket 0 is no line of the inbox, but says that the result is in the store already.
                    self.waiting.append(Request(record.result, ticket=0))
        self._put(None, update, tickets, snapshot=True, whole=whole)

    def _put(
        self, entry: Entry | None, update: Update, tickets: list[int], snapshot: bool, whole: bool = False
    ) -> None:
        recorder = self._store.recorder
        if update.alarms:
            self._store.alarms.notice(update.alarms.values())
        if self._missed:
            # The journal has a hole, so only a whole snapshot can follow. Rows are lost; the rest is not.
            missed, earlier = self._missed
            missed.lab |= update.lab
            missed.alarms |= update.alarms
            earlier += tickets
            if recorder.trouble:
                if snapshot:
                    self._take(whole=False)
                recorder.count_refusal()
                if self._store.database.damage:
                    self._missed = Update(), []  # it will never be written
                return
            update = dataclasses.replace(update, lab=missed.lab, alarms=missed.alarms)
            tickets, snapshot, whole, self._missed = earlier, True, True, None
        taken = self._take(whole) if snapshot else None
        if not recorder.put(Change(self._plan.name, self._sequence, entry, update, tickets, taken)):
            self._missed = Update(lab=dict(update.lab), alarms=dict(update.alarms)), list(tickets)
            recorder.count_refusal()

    def _take(self, whole: bool) -> Snapshot:
        began = time.thread_time()
        snapshot = self._snapshots.take(self.sensor.memory, self._sequence, whole)
        work = max(_LEAST_WORK_SECONDS, _WORK_PER_SNAPSHOT * (time.thread_time() - began))
        # At random, so that sensors which start together do not take theirs together.
        self._since, self._work, self._due = [], 0.0, work * random.uniform(0.5, 1.5)
        return snapshot


def _tickets(request: Request) -> list[int]:
    return [request.ticket] if request.ticket else []
