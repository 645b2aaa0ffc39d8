"""What the site does by the clock: it prunes the store, and notices a plant's clock that stands still."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterable

from service.config.store import StoreSettings
from service.store import Store, StoreError
from service.store.retention import Retention

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.5
_PRUNING_SECONDS, _RECORDS_SECONDS = 10.0, 3600.0
# Long enough for a waiting writer to get its turn.
_PAUSE_SECONDS = 0.005
_LEAST_STANDSTILL_SECONDS, _TICKS_MISSED = 10.0, 3


class ClockWatchdog:
    """Notices a clock tag that stops. It expects a tick every `interval` seconds until it has timed one."""

    def __init__(self, read: Callable[[], float | None], interval: float) -> None:
        self._read, self._pace = read, interval
        self._seen: float | None = None
        self._since, self._ticks = time.monotonic(), 0

    def poll(self) -> None:
        if (shown := self._read()) != self._seen:
            now, self._ticks = time.monotonic(), self._ticks + 1
            # The first value comes on connecting, at any point between two ticks.
            self._pace = now - self._since if self._ticks > 2 else self._pace
            self._since, self._seen = now, shown

    @property
    def standstill(self) -> float:
        """The seconds for which it has stood still, or zero while that is no longer than usual."""
        silence = time.monotonic() - self._since if self._read() == self._seen else 0.0
        return silence if silence > max(_LEAST_STANDSTILL_SECONDS, _TICKS_MISSED * self._pace) else 0.0


class Housekeeping:
    def __init__(
        self, store: Store, settings: StoreSettings, clocks: Callable[[], Iterable[ClockWatchdog]]
    ) -> None:
        self._store, self._clocks = store, clocks
        self._retention = Retention(store.database, settings)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="housekeeping", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()

    def _run(self) -> None:
        pruned = records_pruned = -math.inf
        while self._wait(_TICK_SECONDS):
            if (now := time.monotonic()) - pruned < _PRUNING_SECONDS:
                continue
            pruned = now
            try:
                for _ in self._retention.steps():
                    if not self._wait(_PAUSE_SECONDS):
                        return
                if now - records_pruned >= _RECORDS_SECONDS:
                    self._retention.delete_old_records()
                    records_pruned = now
            except StoreError:
                pass  # The store reports its own trouble.
            except Exception:
                log.exception("Pruning the store failed")  # The clocks must still be watched.
            self._store.measure()

    def _wait(self, seconds: float) -> bool:
        for clock in self._clocks():
            clock.poll()
        return not self._stopping.wait(seconds)
