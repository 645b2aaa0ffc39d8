"""Makes CasADi functions quick to call: compiled where a C compiler exists, batched, with no allocation."""

import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import casadi
import numpy as np
import platformdirs
from numpy.typing import NDArray

from plant_models.tracing import SYMBOLS_LOCK

Array = NDArray[np.float64]

log = logging.getLogger(__name__)

# No fused multiply-add, so that compiled and interpreted models round alike.
_FLAGS = ["-O2", "-ffp-contract=off", "-fno-math-errno", "-shared", "-fPIC"]
_COMPILE_TIMEOUT_S = 120


def _compiler() -> list[str] | None:
    if chosen := os.environ.get("POLYSENSE_CC"):
        return None if chosen == "none" else shlex.split(chosen, posix=os.name != "nt")
    found = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    return [found] if found else None


def _library(source: str, compiler: list[str]) -> Path:
    """The shared library for this source, built on first use and kept in the user's cache."""
    folder = Path(os.environ.get("POLYSENSE_CACHE") or platformdirs.user_cache_dir("polysense"))
    digest = hashlib.sha256(repr((source, _FLAGS, sys.platform, platform.machine())).encode()).hexdigest()
    library = folder / f"model_{digest[:32]}{'.dll' if os.name == 'nt' else '.so'}"
    if not library.exists():
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            code, built = Path(scratch, "model.c"), Path(scratch, library.name)
            code.write_text(source)
            command = [*compiler, *_FLAGS, str(code), "-o", str(built), "-lm"]
            subprocess.run(command, check=True, capture_output=True, timeout=_COMPILE_TIMEOUT_S)
            built.replace(library)
    return library


def compiled(function: casadi.Function) -> casadi.Function:
    """The same function, as machine code if possible."""
    with SYMBOLS_LOCK:
        if compiler := _compiler():
            generator = casadi.CodeGenerator("model")
            generator.add(function)
            try:
                return casadi.external(function.name(), str(_library(generator.dump(), compiler)))
            except (OSError, RuntimeError, subprocess.SubprocessError) as error:
                log.warning("The model could not be compiled, so it runs more slowly: %s", error)
        return function.expand()


class Batched:
    """Calls a function of (point, context) on many points at once. One thread at a time."""

    def __init__(self, function: casadi.Function) -> None:
        self._function = function
        self._by_count: dict[int, tuple[Array, Array, Array, Any, Any]] = {}

    def __call__(self, points: Array, context: Array) -> Array:
        """A row of results for each row of `points`."""
        prepared = self._by_count.get(len(points)) or self._prepare(len(points))
        points_in, context_in, results, evaluate, _ = prepared
        points_in[:] = points
        context_in[:] = context
        evaluate()
        return results.copy()

    def _prepare(self, count: int) -> tuple[Array, Array, Array, Any, Any]:
        function = self._function
        points = np.zeros((count, function.numel_in(0)))
        context = np.zeros(function.numel_in(1))
        results = np.zeros((count, function.numel_out(0)))
        with SYMBOLS_LOCK:
            mapped = function.map(count, [False, True], [False]) if count > 1 else function
            buffer, evaluate = mapped.buffer()
        buffer.set_arg(0, points.reshape(-1).data)
        buffer.set_arg(1, context.data)
        buffer.set_res(0, results.reshape(-1).data)
        # The buffer is kept because `evaluate` holds only a pointer to it.
        self._by_count[count] = points, context, results, evaluate, buffer
        return self._by_count[count]
