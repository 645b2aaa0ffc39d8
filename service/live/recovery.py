"""Brings a sensor back to where its journal ends."""

import hashlib
import logging

from estimators.checkpoint import dumps, loads
from service.config.plan import SensorPlan
from service.sensing.sensor import Sensor
from service.store import Store
from service.store.journal import Snapshot

log = logging.getLogger(__name__)


def fingerprint(plan: SensorPlan) -> str:
    return hashlib.sha256(repr(plan.settings).encode()).hexdigest()


def save(store: Store, sensor: Sensor, sequence: int) -> None:
    store.journal.save(sensor.plan.name, Snapshot(sequence, fingerprint(sensor.plan), dumps(sensor.memory)))


def resume(store: Store, plan: SensorPlan) -> tuple[Sensor, int]:
    """The sensor, and the sequence number of its last journal entry."""
    snapshot = store.journal.snapshot(plan.name)
    sequence = snapshot.sequence if snapshot else 0
    entries = store.journal.entries(plan.name, after=sequence)
    if snapshot and snapshot.fingerprint == fingerprint(plan):
        sensor = Sensor(plan, loads(snapshot.memory))
        for entry in entries:
            sensor.handle(entry)  # What came of it was stored along with it.
    else:
        if snapshot:
            log.warning("%s: its settings have changed, so it starts afresh. Its history is kept.", plan.name)
        sensor = Sensor(plan)
    save(store, sensor, sequence + len(entries))
    return sensor, sequence + len(entries)
