"""The requests that wait for one sensor. A sensor that cannot keep up loses frames, and nothing else."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from estimators import Frame
from estimators.values import Fault
from service.live.workers import WORKERS
from service.store.journal import Request

MOST_WAIT_SECONDS = 600.0
MOST_FRAMES = 100_000


class Job(NamedTuple):
    request: Request
    done: Future[None]
    since: float


class Backlog:
    """Once started, it calls `handle` for one request at a time, and `close` after the last."""

    def __init__(self, handle: Callable[[Request], None], close: Callable[[], None]) -> None:
        self._handle, self._close = handle, close
        self.skipped = self.confirmed = 0
        self._jobs: deque[Job] = deque()
        self._queries: deque[Callable[[], None]] = deque()
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._started = self._ending = self._idle = False
        self._thinned = time.monotonic()

    def __len__(self) -> int:
        return len(self._jobs)

    def put(self, request: Request) -> Future[None]:
        done: Future[None] = Future()
        done.set_running_or_notify_cancel()
        with self._lock:
            now, jobs = time.monotonic(), self._jobs
            if jobs and isinstance(frame := request.entry, Frame):
                late = now - max(jobs[0].since, self._thinned) > MOST_WAIT_SECONDS
                if (late or len(jobs) >= MOST_FRAMES) and (count := self._skip_frames()):
                    fault = Fault("sensor", f"it could not keep up, and skipped {count} frames")
                    request = Request(frame._replace(faults=(*frame.faults, fault)))
            self.confirmed += request.ticket is not None
            self._jobs.append(Job(request, done, now))
            self._wake()
        return done

    def put_query(self, query: Callable[[], None]) -> None:
        """A query changes nothing, so it need not wait for the requests."""
        with self._lock:
            self._queries.append(query)
            self._wake()

    def start(self) -> None:
        self._started = True
        self._go_on()

    def end(self) -> None:
        with self._lock:
            self._ending = True
            self._wake()

    def join(self, timeout: float | None) -> None:
        if self._started:
            self._closed.wait(timeout)

    def _take_turn(self) -> None:
        """One query or request, so that other sensors have their turns in between."""
        query = job = None
        with self._lock:
            if self._queries:
                query = self._queries.popleft()
            elif self._jobs:
                job = self._jobs.popleft()
                self.confirmed -= job.request.ticket is not None
        try:
            if job:
                self._handle(job.request)
                job.done.set_result(None)
            else:
                (query or self._close)()
        finally:
            if job or query:
                self._go_on()
            else:
                self._closed.set()

    def _go_on(self) -> None:
        with self._lock:
            self._idle = True
            if self._jobs or self._queries or self._ending:
                self._wake()

    def _wake(self) -> None:
        if self._idle:
            self._idle = False
            WORKERS.submit(self._take_turn)

    def _skip_frames(self) -> int:
        """All but those with which a batch may begin or end."""
        kept: deque[Job] = deque()
        running = None
        for job in self._jobs:
            frame = job.request.entry
            if isinstance(frame, Frame) and frame.running == running:
                job.done.set_result(None)
            else:
                kept.append(job)
                running = frame.running if isinstance(frame, Frame) else running
        count = len(self._jobs) - len(kept)
        self._jobs, self._thinned = kept, time.monotonic()
        self.skipped += count
        return count
