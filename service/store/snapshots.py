"""A sensor's memory as a snapshot and back. Of its hours of frames, only those that changed are written."""

import dataclasses
import math
import operator
import zlib
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from estimators import Frame
from estimators.checkpoint import CheckpointError, dumps, loads

# Importing the sensor also registers every type that its memory can hold.
from service.sensing.sensor import Memory
from service.store.journal import Snapshot

_INTERVALS_PER_BLOCK = 256


class Snapshots:
    """Takes one sensor's snapshots, and keeps the latest to go back to."""

    def __init__(self, fingerprint: str, interval: float) -> None:
        self._fingerprint = fingerprint
        self._span = _INTERVALS_PER_BLOCK * interval
        self._rest = b""
        self._blocks: dict[int, list[Frame]] = {}

    def take(self, memory: Memory, sequence: int, whole: bool = False) -> Snapshot:
        """Unless it is `whole`, it is of use only on top of the one before."""
        blocks = dict(self._divide(memory.past.frames))
        packed = {
            number: _pack(frames) if whole or not _same(frames, self._blocks.get(number, ())) else None
            for number, frames in blocks.items()
        }
        rest = dataclasses.replace(memory, past=dataclasses.replace(memory.past, frames=[]))
        self._rest, self._blocks = _seal((rest, list(blocks))), blocks
        return Snapshot(sequence, self._fingerprint, self._rest, packed)

    def restore(self, snapshot: Snapshot) -> Memory:
        """Raises CheckpointError, or whatever else comes of another release's types."""
        self._rest = snapshot.memory
        self._blocks = {number: _unpack(frames or b"") for number, frames in snapshot.blocks.items()}
        return self.latest()

    def latest(self) -> Memory:
        stored: tuple[Memory, list[int]] = _unseal(self._rest)
        memory, numbers = stored
        memory.past.frames = [frame for number in numbers for frame in self._blocks[number]]
        return memory

    def _divide(self, frames: list[Frame]) -> Iterator[tuple[int, list[Frame]]]:
        def block_of(frame: Frame) -> int:
            return math.floor(frame.time / self._span)

        start = 0
        while start < len(frames):
            number = block_of(frames[start])
            end = bisect_left(frames, number + 1, start, key=block_of)
            yield number, frames[start:end]
            start = end


def _same(frames: Sequence[Frame], others: Sequence[Frame]) -> bool:
    return len(frames) == len(others) and all(map(operator.is_, frames, others))


def _pack(frames: Sequence[Frame]) -> bytes:
    """A field at a time: as one value if it never changes, as one array if it can be, or else as a list."""
    columns: dict[str, Any] = {}
    for name, column in zip(Frame._fields, zip(*frames, strict=True), strict=True):
        first = column[0]
        if all(value is first for value in column):
            columns[name] = (first,)
        elif all(type(value) is np.ndarray and value.shape == first.shape for value in column):
            columns[name] = np.array(column)
        else:
            columns[name] = list(column)
    return _seal((len(frames), columns))


def _unpack(data: bytes) -> list[Frame]:
    stored: Mapping[str, Any]
    count, stored = _unseal(data)
    # A field that a later release has added takes its default.
    columns = {name: (default,) for name, default in Frame._field_defaults.items()} | dict(stored)
    ordered = (columns[name] for name in Frame._fields)
    return list(map(Frame, *(column * count if isinstance(column, tuple) else column for column in ordered)))


def _seal(value: object) -> bytes:
    """With a checksum: SQLite has none, and one flipped bit would be a wrong estimate that looks good."""
    data = dumps(value)
    return zlib.crc32(data).to_bytes(4) + data


def _unseal(data: bytes) -> Any:
    if zlib.crc32(data[4:]).to_bytes(4) != data[:4]:
        raise CheckpointError("the stored state does not match its checksum")
    return loads(data[4:])
