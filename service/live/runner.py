"""Runs one sensor on a thread of its own, so that it holds up neither the event loop nor another."""

import logging
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from service.config.plan import SensorPlan
from service.live import recovery
from service.sensing.entries import Entry, LabResult
from service.sensing.updates import Alarm, Row, Update
from service.store import Conflict, Store
from service.store.journal import Request

log = logging.getLogger(__name__)

_ENTRIES_BETWEEN_SNAPSHOTS = 1000


class Handled(NamedTuple):
    """An entry, what came of it, and the seconds that the sensor took. `before` was then the estimate."""

    entry: Entry
    update: Update
    seconds: float
    before: Row | None


class Runner:
    """`current`, `alarms` and `time` may be read from any thread.

    `observers` are called on the runner's thread once an entry is stored, and must be quick.
    """

    def __init__(self, plan: SensorPlan, store: Store) -> None:
        self.plan = plan
        self.observers: list[Callable[[Runner, Handled], None]] = []
        self._store = store
        self.sensor, self._sequence = recovery.resume(store, plan)
        self.quantities = self.sensor.quantities
        self._layout = store.history.layout_id(self.quantities)
        self.current: Row | None = self.sensor.memory.current
        self.alarms: tuple[Alarm, ...] = tuple(self.sensor.memory.alarms.values())
        self.time = max(self.sensor.timeline.now, store.history.last_time(plan.name) or -float("inf"))
        self.failure = ""
        self._queue: queue.SimpleQueue[tuple[Request, Future[None]] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name=f"sensor {plan.name}", daemon=True)
        for request in store.journal.waiting(plan.name):
            self.submit(request)

    def start(self) -> None:
        self._thread.start()

    def submit(self, request: Request) -> Future[None]:
        """The future is done once the entry has been handled and stored."""
        done: Future[None] = Future()
        done.set_running_or_notify_cancel()
        self._queue.put((request, done))
        return done

    @property
    def backlog(self) -> int:
        return self._queue.qsize()

    def stop(self) -> None:
        self._queue.put(None)

    def join(self, timeout: float) -> None:
        if self._thread.is_alive():
            self._thread.join(timeout)

    def _run(self) -> None:
        while item := self._queue.get():
            request, done = item
            try:
                self._handle(request)
                self.failure = ""
            except Exception as error:
                if not self.failure:
                    log.exception("%s: an entry could not be handled", self.plan.name)
                self.failure = str(error) or type(error).__name__
            done.set_result(None)
        recovery.save(self._store, self.sensor, self._sequence)

    def _handle(self, request: Request) -> None:
        if isinstance(request.entry, LabResult) and request.ticket is None:
            try:
                # A server sends its last result again on every connection.
                if not (new := self._store.lab.receive(self.plan.name, request.entry)):
                    return
            except Conflict as error:
                log.warning("%s: a lab result from the plant is ignored: %s", self.plan.name, error)
                return
            request = new
        began, memory = time.perf_counter(), self.sensor.memory
        update = self.sensor.handle(request.entry)
        handled = Handled(request.entry, update, time.perf_counter() - began, self.current)
        self._store.record(self.plan.name, self._sequence + 1, request, self._layout, update)
        self._sequence += 1
        self.current, self.alarms = memory.current, tuple(memory.alarms.values())
        self.time = max(self.time, self.sensor.timeline.now)
        for observer in self.observers:
            observer(self, handled)
        if self._sequence % _ENTRIES_BETWEEN_SNAPSHOTS == 0:
            recovery.save(self._store, self.sensor, self._sequence)
