"""The numbers of a row of history as bytes, and back bit for bit.

A row is a table of value, std, low, high and reading, with a column for each of n quantities.
Most of its last three lines can be predicted, and are left out. All is little-endian:

    n          2 bytes
    mask       3n bits, set for each number of the last three lines that is not as predicted
    padding    one byte, if the length would otherwise be a multiple of 8
    numbers    the values, the stds, and those that the mask names, as doubles

Format 1 wrote the whole table and nothing else, so its length is a multiple of 8.

A revision turns such bytes into as many others. It has a bit for each byte, set where the two differ,
and then the exclusive or of those that do. Readings and leading digits seldom differ.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from estimators.values import Array

# Part of the stored format: these must not follow a change in the estimators.
_Z = 1.959963984540054
_NAN = np.frombuffer(bytes.fromhex("000000000000f87f"), "<f8")[0]


def pack(tables: Array) -> list[bytes]:
    """`tables` has the shape (rows, 5, n)."""
    tables = np.ascontiguousarray(tables, "<f8")
    rows, _, n = tables.shape
    kept = np.ones(tables.shape, bool)
    kept[:, 2:] = _bits(tables[:, 2:]) != _bits(_predicted(tables[:, 0], tables[:, 1]))
    masks = np.packbits(kept[:, 2:].reshape(rows, 3 * n), axis=1)
    count, padding = n.to_bytes(2, "little"), bytes(_head_size(n) - 2 - masks.shape[1])
    numbers, ends = tables[kept].tobytes(), (8 * kept.sum(axis=(1, 2)).cumsum()).tolist()
    return [
        count + mask.tobytes() + padding + numbers[start:end]
        for mask, start, end in zip(masks, [0, *ends], ends, strict=False)
    ]


def differences(old: Sequence[bytes], new: Sequence[bytes]) -> list[bytes]:
    """The revision for each pair. There is at least one, and all have one length."""
    changes = _as_rows(old) ^ _as_rows(new)
    masks = np.packbits(changes != 0, axis=1)
    return [m.tobytes() + row.tobytes().replace(b"\0", b"") for m, row in zip(masks, changes, strict=True)]


def _revised(packed: Sequence[bytes], revisions: Sequence[bytes | None]) -> list[bytes]:
    results = list(packed)
    alike: dict[int, dict[int, bytes]] = defaultdict(dict)
    for index, revision in enumerate(revisions):
        if revision:
            alike[len(packed[index])][index] = revision
    for length, found in alike.items():
        rows, head = _as_rows([packed[index] for index in found]).copy(), (length + 7) // 8
        differ = np.unpackbits(_as_rows([each[:head] for each in found.values()]), axis=1, count=length)
        rows[differ.view(bool)] ^= np.frombuffer(b"".join([each[head:] for each in found.values()]), np.uint8)
        for index, row in zip(found, rows, strict=True):
            results[index] = row.tobytes()
    return results


def _as_rows(blobs: Sequence[bytes]) -> NDArray[np.uint8]:
    return np.frombuffer(b"".join(blobs), np.uint8).reshape(len(blobs), -1)


def unpack(packed: Sequence[bytes], revisions: Sequence[bytes | None] = ()) -> Array:
    """At least one row, all with the same n, after any `revisions`. The result has the shape (rows, 5, n)."""
    packed = _revised(packed, revisions)
    first = packed[0]
    n = int.from_bytes(first[:2], "little") if len(first) % 8 else len(first) // 40
    size, alike = _head_size(n), defaultdict(list)
    for index, each in enumerate(packed):
        alike[each[:size] if len(each) % 8 else b""].append(index)
    tables = np.empty((len(packed), 5, n))
    for head, indices in alike.items():
        numbers = np.frombuffer(b"".join([packed[i][len(head) :] for i in indices]), "<f8")
        numbers = numbers.reshape(len(indices), -1)
        if head:
            rest = _predicted(numbers[:, :n], numbers[:, n : 2 * n]).reshape(len(indices), 3 * n)
            mask = np.unpackbits(np.frombuffer(head, np.uint8, offset=2), count=3 * n).view(bool)
            rest[:, mask] = numbers[:, 2 * n :]
            numbers = np.concatenate((numbers[:, : 2 * n], rest), axis=1)
        tables[indices] = numbers.reshape(len(indices), 5, n)
    return tables


def _predicted(value: Array, std: Array) -> Array:
    """Low, high and reading, in the shape (rows, 3, n)."""
    predicted = np.full((len(value), 3, value.shape[1]), _NAN, "<f8")
    with np.errstate(all="ignore"):
        half_width = _Z * std
        predicted[:, 0], predicted[:, 1] = value - half_width, value + half_width
    # Processors differ in the bits of a NaN that they compute.
    predicted[np.isnan(predicted)] = _NAN
    return predicted


def _bits(numbers: Array) -> NDArray[np.uint64]:
    return numbers.view(np.uint64)


def _head_size(n: int) -> int:
    size = 2 + (3 * n + 7) // 8
    return size + (size % 8 == 0)
