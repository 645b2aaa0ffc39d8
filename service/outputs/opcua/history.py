"""Answers raw history reads from the store's published history (OPC 10000-11, ReadRawModifiedDetails)."""

import asyncio
import math
import struct
from datetime import datetime
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.history import HistoryManager

from estimators.system import Quantity
from service.outputs.opcua.values import estimate_value
from service.store import Store, StoreError
from service.times import as_datetime

MAX_NODES, _PAGE, _MOST_PER_ANSWER = 100, 1000, 5000
_POINT = struct.Struct("<d")


class HistoryNode(NamedTuple):
    """What a node's history is read from. `part` is the field of the estimate: "value" or "std"."""

    sensor: str
    quantity: Quantity
    part: str


class StoredHistory(HistoryManager):  # type: ignore[misc]
    """A continuation point is just the time of the next value, so nothing is kept per client."""

    def __init__(self, internal_server: Any, store: Store) -> None:
        super().__init__(internal_server)
        self.nodes: dict[ua.NodeId, HistoryNode] = {}
        self._store = store

    async def read_history(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        items, details = params.NodesToRead or [], params.HistoryReadDetails
        if len(items) > MAX_NODES:
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)
        if params.ReleaseContinuationPoints:
            return [ua.HistoryReadResult() for _ in items]
        page = min(_PAGE, _MOST_PER_ANSWER // max(1, len(items)))
        return await asyncio.to_thread(lambda: [self._answer(details, item, page) for item in items])

    def _answer(self, details: Any, item: ua.HistoryReadValueId, page: int) -> ua.HistoryReadResult:
        node = self.nodes.get(item.NodeId)
        if not node or not isinstance(details, ua.ReadRawModifiedDetails) or details.IsReadModified:
            return _refusal(ua.StatusCodes.BadHistoryOperationUnsupported)
        start, end, count = _given(details.StartTime), _given(details.EndTime), details.NumValuesPerNode
        if start is None and end is not None:
            start, end = end, -math.inf
        if start is None or (not count and (end is None or end == -math.inf)):
            return _refusal(ua.StatusCodes.BadHistoryOperationInvalid)
        point = item.ContinuationPoint or b""
        resume = _POINT.unpack(point)[0] if len(point) == _POINT.size else None
        if point and (resume is None or not math.isfinite(resume)):
            return _refusal(ua.StatusCodes.BadContinuationPointInvalid)
        page = min(count or page, page)
        end = math.inf if end is None else end
        try:
            found = self._span(node, start, end, details.ReturnBounds, resume, page + 1)
        except StoreError:
            return _refusal(ua.StatusCodes.BadDataUnavailable)
        return ua.HistoryReadResult(
            ua.StatusCode(ua.StatusCodes.Good if found else ua.StatusCodes.GoodNoData),
            _POINT.pack(found[page][0]) if len(found) > page else None,
            ua.HistoryData([data for _, data in found[:page]]),
        )

    def _span(
        self, node: HistoryNode, start: float, end: float, bounds: bool, resume: float | None, most: int
    ) -> list[tuple[float, ua.DataValue]]:
        """In the direction from `start` to `end`. The end is left out, unless it is a bound or the start."""
        onwards = math.inf if start <= end else -math.inf
        first, last = start, end if start == end else math.nextafter(end, start)
        opening, closing = [], []
        if bounds:
            if before := self._read(node, start, -onwards, 1):
                first = before[0][0]
            elif resume is None:
                opening = [_no_bound(start)]
            if after := self._read(node, end, onwards, 1):
                last = after[0][0]
            elif math.isfinite(end):
                closing = [_no_bound(end)]
        first = first if resume is None else resume
        in_order = first <= last if onwards > 0 else first >= last
        return [*opening, *(self._read(node, first, last, most) if in_order else ()), *closing]

    def _read(
        self, node: HistoryNode, first: float, last: float, most: int
    ) -> list[tuple[float, ua.DataValue]]:
        low, high = sorted((first, last))
        rows = self._store.history.read(node.sensor, "published", low, high, most, newest_first=last < first)
        found = []
        for layout, row in rows:
            # Under an earlier model the quantity may have been absent, or in another unit.
            numbers = zip(layout, getattr(row.estimate, node.part), strict=True)
            number = next((number for held, number in numbers if held[:2] == node.quantity[:2]), math.nan)
            found.append((row.estimate.time, estimate_value(number, row.quality, row.estimate.time)))
        return found


def _given(time: datetime | None) -> float | None:
    """OPC UA writes "no time" as the start of 1601."""
    return time.timestamp() if time and time.year > 1601 else None


def _no_bound(time: float) -> tuple[float, ua.DataValue]:
    status = ua.StatusCode(ua.StatusCodes.BadBoundNotFound)
    return time, ua.DataValue(StatusCode=status, SourceTimestamp=as_datetime(min(max(time, 0), 2.5e11)))


def _refusal(status: int) -> ua.HistoryReadResult:
    return ua.HistoryReadResult(ua.StatusCode(status))
