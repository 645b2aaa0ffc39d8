"""The requests that wait for one sensor. A sensor that cannot keep up loses frames, and nothing else."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from estimators import Frame
from estimators.values import Fault
from service.live.turns import Turns
from service.store.journal import Request

MOST_WAIT_SECONDS = 600.0
MOST_FRAMES = 100_000
# One for the process, as Python's lock is.
_TURNS = Turns()


class Job(NamedTuple):
    request: Request
    done: Future[None]
    since: float


class Backlog:
    def __init__(self) -> None:
        self.skipped = self.confirmed = 0
        self._jobs: deque[Job] = deque()
        self._queries: deque[Callable[[], None]] = deque()
        self._lock, self._gate = threading.Lock(), threading.Lock()
        self._gate.acquire()
        self._ending = self._idle = False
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

    def get(self) -> Job | Callable[[], None] | None:
        """None once it has ended and is empty. For one thread, whose turn lasts until it calls again."""
        _TURNS.finish(self._gate)
        with self._lock:
            self._idle = True
            if self._jobs or self._queries or self._ending:
                self._wake()
        self._gate.acquire()
        with self._lock:
            if self._queries:
                return self._queries.popleft()
            if not self._jobs:
                return None
            self.confirmed -= self._jobs[0].request.ticket is not None
            return self._jobs.popleft()

    def end(self) -> None:
        with self._lock:
            self._ending = True
            self._wake()

    def _wake(self) -> None:
        if self._idle:
            self._idle = False
            _TURNS.ask(self._gate)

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
