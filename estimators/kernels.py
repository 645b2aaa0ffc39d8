"""Loads `kernels.c`, which does the small dense algebra of a usual step in a few calls.

On such sizes NumPy's overhead is most of the cost. Each kernel is a short cut and nothing more: the NumPy
code beside its call defines the result, and runs where there is no C compiler.
"""

import ctypes
import functools
import re
from importlib import resources
from typing import Any

import numpy as np

from plant_models.compilation import compiler, load_library

_TYPES = {"int": ctypes.c_int, "double": ctypes.c_double}


class Buffer:
    """An array for a kernel to write to. What a kernel only reads is passed as bytes, which is quicker."""

    def __init__(self, *shape: int) -> None:
        self.array = np.zeros(shape)
        self.address = self.array.ctypes.data


class Constants:
    """The struct `Filter`, from its fields by name. It keeps copies of the arrays that it points to."""

    def __init__(self, **fields: Any) -> None:
        self._arrays = {name: x.copy() for name, x in fields.items() if isinstance(x, np.ndarray)}
        self._struct = _struct()(**fields | {name: x.ctypes.data for name, x in self._arrays.items()})
        self.address = ctypes.addressof(self._struct)


def raw(array: Any) -> bytes:
    """For an array that a caller may have given as whole numbers."""
    return np.asarray(array, float).tobytes()


def address(array: Any) -> int:
    """For a large array, which must be writable and stored row by row. It is quicker than `ctypes.data`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array))


def library() -> Any:
    """None if it cannot be compiled here."""
    return _library(compiler())


@functools.cache
def _library(command: tuple[str, ...]) -> Any:
    if not (loaded := load_library(_source(), command)):
        return None
    for name, arguments in re.findall(r"^KERNEL (\w+)\(([^)]*)\)", _source(), re.MULTILINE):
        getattr(loaded, name).argtypes = [_type(each) for each in arguments.split(",")]
    return loaded


@functools.cache
def _struct() -> Any:
    (body,) = re.findall(r"struct \{(.*);\s*\} Filter;", _source(), re.DOTALL)
    fields = [(re.split(r"\W", each)[-1], _type(each)) for each in body.split(";")]
    return type("Filter", (ctypes.Structure,), {"_fields_": fields})


def _source() -> str:
    return resources.files("estimators").joinpath("kernels.c").read_text()


def _type(declaration: str) -> Any:
    return ctypes.c_void_p if "*" in declaration else _TYPES[declaration.split()[0]]
