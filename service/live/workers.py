"""Runs the sensors' tasks one after another on one thread, and starts another thread when a task is slow.

Python runs one thread at a time anyway. With a thread for each sensor, passing its lock among hundreds
would cost more than their steps do, and the event loop would have to queue behind all of them.
"""

import itertools
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable

log = logging.getLogger(__name__)

# A task that lasts longer goes on beside the next, so that a slow sensor does not hold up the others.
PATIENCE_SECONDS = 0.05


class Workers:
    """Only the leader takes tasks. A stand-in leads until an older thread has finished its slow task.

    So nearly all runs on the first thread. The C library keeps a heap for each thread, and what is freed in
    one is of no use to the others.
    """

    def __init__(self, patience: float = PATIENCE_SECONDS) -> None:
        self._patience = patience
        self._has_tasks = threading.Condition(threading.Lock())
        self._waiting: deque[Callable[[], None]] = deque()
        self._leader, self._ranks, self._own = -1, itertools.count(), threading.local()
        self._watchdog: threading.Thread | None = None
        self._deadline = math.inf

    def submit(self, task: Callable[[], None]) -> None:
        with self._has_tasks:
            self._waiting.append(task)
            if not (self._watchdog and self._watchdog.is_alive()):
                self._deadline = -math.inf
                self._watchdog = threading.Thread(target=self._watch, name="sensors' watchdog", daemon=True)
                self._watchdog.start()
            elif len(self._waiting) == 1:
                self._has_tasks.notify_all()

    def step_aside(self) -> None:
        """For a task that is about to wait: the others need not wait with it."""
        with self._has_tasks:
            if self._leader == getattr(self._own, "rank", None):
                self._deadline = -math.inf
                self._has_tasks.notify_all()

    def _work(self, rank: int) -> None:
        self._own.rank = rank
        while True:
            with self._has_tasks:
                if rank < self._leader:
                    self._has_tasks.notify_all()
                if rank <= self._leader:
                    self._leader, self._deadline = rank, math.inf
                while self._leader == rank and not self._waiting:
                    self._has_tasks.wait()
                if self._leader != rank:
                    return
                task, self._deadline = self._waiting.popleft(), time.monotonic() + self._patience
            try:
                task()
            except Exception:
                log.exception("A sensor's task failed")
            # Or an idle thread would keep a sensor that was removed.
            del task

    def _watch(self) -> None:
        with self._has_tasks:
            while True:
                if not self._waiting:
                    self._has_tasks.wait()
                elif (left := self._deadline - time.monotonic()) > 0:
                    self._has_tasks.wait(min(left, self._patience))
                else:
                    self._leader = rank = next(self._ranks)
                    threading.Thread(target=self._work, args=(rank,), name="sensors", daemon=True).start()
                    self._deadline = math.inf


# One for the process, as Python's lock is.
WORKERS = Workers()
