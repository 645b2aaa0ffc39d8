"""Bounded raw history for the simulator's server.

asyncua's own prunes by the wall clock, ignores bounds and ends a page without a continuation point.
"""

from bisect import bisect_left, bisect_right
from datetime import UTC, datetime, timedelta
from operator import attrgetter
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.server.history import HistoryManager

_PAGE = 1000
_EPOCH = datetime(1601, 1, 1, tzinfo=UTC)  # also how OPC UA says "no time given"
_TICK = timedelta(microseconds=1)
_source_time = attrgetter("source")


class Sample(NamedTuple):
    """A tag's value, which is None when it is bad. Far smaller than a DataValue."""

    value: float | datetime | None
    source: datetime
    server: datetime

    def data_value(self) -> ua.DataValue:
        status = ua.StatusCode(ua.StatusCodes.Bad if self.value is None else ua.StatusCodes.Good)
        return ua.DataValue(
            ua.Variant(self.value), status, SourceTimestamp=self.source, ServerTimestamp=self.server
        )


class History(HistoryManager):  # type: ignore[misc]
    """Keeps the latest `size` samples of each node, in order of their source time."""

    def __init__(self, internal_server: Any, size: int) -> None:
        super().__init__(internal_server)
        self.size = size
        self._samples: dict[ua.NodeId, list[Sample]] = {}

    def keep(self, node: ua.NodeId) -> None:
        self._samples[node] = []

    def add(self, node: ua.NodeId, sample: Sample) -> None:
        if (samples := self._samples.get(node)) is not None:
            # One sample per time, since a time is what continues a read.
            first = bisect_left(samples, sample.source, key=_source_time)
            samples[first : bisect_right(samples, sample.source, first, key=_source_time)] = [sample]
            del samples[: -self.size]

    async def read_history(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        return [self._read(params.HistoryReadDetails, item) for item in params.NodesToRead]

    def _read(self, details: Any, item: ua.HistoryReadValueId) -> ua.HistoryReadResult:
        samples = self._samples.get(item.NodeId)
        if samples is None or not isinstance(details, ua.ReadRawModifiedDetails) or details.IsReadModified:
            return _refusal(ua.StatusCodes.BadHistoryOperationUnsupported)
        start, end = (
            time if time and time > _EPOCH else None for time in (details.StartTime, details.EndTime)
        )
        if not (start or end):
            return _refusal(ua.StatusCodes.BadHistoryOperationInvalid)
        backwards = not start or bool(end and end < start)
        low, high = (end, start) if start and backwards else (start, end)
        first = bisect_left(samples, low, key=_source_time) if low else 0
        last = bisect_right(samples, high, key=_source_time) if high else len(samples)
        if details.ReturnBounds and low:
            first = max(0, bisect_right(samples, low, key=_source_time) - 1)
        if details.ReturnBounds and high:
            last = min(len(samples), bisect_left(samples, high, key=_source_time) + 1)
        if item.ContinuationPoint:
            try:
                resume = _EPOCH + int.from_bytes(item.ContinuationPoint) * _TICK
            except OverflowError:
                return _refusal(ua.StatusCodes.BadContinuationPointInvalid)
            if backwards:
                last = min(last, bisect_right(samples, resume, key=_source_time))
            else:
                first = max(first, bisect_left(samples, resume, key=_source_time))
        indices = range(first, last)[:: -1 if backwards else 1]
        count = min(details.NumValuesPerNode or _PAGE, _PAGE)
        result = ua.HistoryReadResult()
        result.HistoryData = ua.HistoryData([samples[index].data_value() for index in indices[:count]])
        if len(indices) > count:
            result.ContinuationPoint = ((samples[indices[count]].source - _EPOCH) // _TICK).to_bytes(8)
        return result


def _refusal(status: Any) -> ua.HistoryReadResult:
    return ua.HistoryReadResult(ua.StatusCode(status))
