"""Turns state into bytes and back. It is JSON, so loading can build only the types registered here."""

import base64
import dataclasses
import json
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

_TYPES: dict[str, Any] = {}

T = TypeVar("T", bound=type)


class CheckpointError(ValueError):
    """The bytes are damaged, or were written by a version with other types."""


def storable(kind: T) -> T:
    """Register a dataclass or NamedTuple. Its name and fields become a stored format: add, never rename."""
    if _TYPES.setdefault(kind.__name__, kind).__module__ != kind.__module__:
        raise TypeError(f"two storable types are called {kind.__name__}")
    return kind


def dumps(value: Any) -> bytes:
    return json.dumps(_encode(value), separators=(",", ":")).encode()


def loads(data: bytes) -> Any:
    try:
        return json.loads(data, object_hook=_decode)
    except (ValueError, KeyError, TypeError) as error:
        raise CheckpointError(f"the stored state cannot be read ({error!r})") from error


def _encode(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        return {"array": [value.dtype.str, value.shape, base64.b64encode(value.tobytes()).decode()]}
    if isinstance(value, np.generic):
        return value.item()
    if _TYPES.get(name := type(value).__name__) is type(value):
        fields = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        return {name: [[field, _encode(getattr(value, field))] for field in fields]}
    if isinstance(value, Mapping):
        return {"dict": [[_encode(key), _encode(item)] for key, item in value.items()]}
    if type(value) in (list, tuple):
        items = [_encode(item) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    raise TypeError(f"{name} is not storable")


def _decode(tagged: dict[str, Any]) -> Any:
    ((name, content),) = tagged.items()
    if name == "array":
        dtype, shape, data = content
        return np.frombuffer(base64.b64decode(data), dtype).reshape(shape).copy()
    if name == "tuple":
        return tuple(content)
    return dict(content) if name == "dict" else _TYPES[name](**dict(content))
