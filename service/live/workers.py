"""Runs the sensors' tasks one after another on one thread, and starts another thread when a task is slow.

Python runs one thread at a time anyway. With a thread for each sensor, passing its lock among hundreds
would cost more than their steps do, and the event loop would have to queue behind all of them.
"""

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
    """Only the newest thread takes tasks. An earlier one ends with the task that it was slow on."""

    def __init__(self, patience: float = PATIENCE_SECONDS) -> None:
        self._patience = patience
        self._has_tasks = threading.Condition(threading.Lock())
        self._waiting: deque[Callable[[], None]] = deque()
        self._newest: threading.Thread | None = None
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
            if self._newest is threading.current_thread():
                self._deadline = -math.inf
                self._has_tasks.notify_all()

    def _work(self) -> None:
        me = threading.current_thread()
        while True:
            with self._has_tasks:
                if self._newest is not me:
                    return
                self._deadline = math.inf
                while not self._waiting:
                    self._has_tasks.wait()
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
                    self._newest = threading.Thread(target=self._work, name="sensors", daemon=True)
                    self._newest.start()
                    self._deadline = math.inf


# One for the process, as Python's lock is.
WORKERS = Workers()
