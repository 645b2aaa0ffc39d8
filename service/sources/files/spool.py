"""Puts any number of values in time order, in bounded memory: sorted runs on disk, read by time window."""

import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.errors import UserError

Records = NDArray[Any]

RECORD = np.dtype([("time", "f8"), ("column", "i4"), ("value", "f8")])
RUN_RECORDS = 200_000
_STRIDE = 128  # every so many times of a run stay in memory, as its index


class _Run(NamedTuple):
    start: int
    size: int
    marks: NDArray[np.float64]
    last: float


class Spool:
    """Call `add` in any order of time, then `flush`, then `windows`. `size` counts the records."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(max_size=8_000_000)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._runs: list[_Run] = []
        self._pending: list[Records] = []
        self._written = 0
        self.size = 0

    def add(self, times: NDArray[np.float64], column: int, values: NDArray[np.float64] | float) -> None:
        records = np.empty(len(times), RECORD)
        records["time"], records["column"], records["value"] = times, column, values
        self._pending.append(records)
        self.size += len(records)
        if self.size - self._written >= RUN_RECORDS:
            self.flush()

    def flush(self) -> None:
        if self.size > self._written:
            records = _by_time(np.concatenate(self._pending))
            try:
                self._file.seek(self._written * RECORD.itemsize)
                self._file.write(records.tobytes())
            except OSError as error:
                raise UserError(
                    f"{tempfile.gettempdir()}: the data cannot be sorted there ({error.strerror}). "
                    "Make room, or point TMPDIR at another folder."
                ) from error
            times = records["time"]
            self._runs.append(_Run(self._written, len(records), times[::_STRIDE].copy(), float(times[-1])))
        self._pending, self._written = [], self.size

    def windows(self, records: int) -> Iterator[Records]:
        """All records by time, about `records` at once. Those of one time are in the order of adding."""
        marks = np.sort(np.concatenate([run.marks for run in self._runs]))
        edges = np.unique(marks[:: max(1, records // _STRIDE)]).tolist()
        for start, end in zip(edges, [*edges[1:], np.inf], strict=True):
            parts = [
                self._slice(run, start, end) for run in self._runs if run.marks[0] < end and run.last >= start
            ]
            yield _by_time(np.concatenate(parts))

    def _slice(self, run: _Run, start: float, end: float) -> Records:
        low, high = np.searchsorted(run.marks, [start, end]).tolist()
        first, last = max(low - 1, 0) * _STRIDE, min(high * _STRIDE, run.size)
        with self._lock:
            self._file.seek((run.start + first) * RECORD.itemsize)
            records = np.frombuffer(self._file.read((last - first) * RECORD.itemsize), RECORD)
        low, high = np.searchsorted(records["time"], [start, end]).tolist()
        return records[low:high]


def _by_time(records: Records) -> Records:
    return records.take(np.argsort(records["time"], kind="stable"))
