"""Makes CasADi functions quick to call: compiled where a C compiler exists, and on many points at once."""

import contextlib
import ctypes
import functools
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
from typing import NamedTuple

import casadi
import numpy as np
import platformdirs
from numpy.typing import NDArray

from plant_models.tracing import SYMBOLS_LOCK

Array = NDArray[np.float64]

log = logging.getLogger(__name__)

# No fused multiply-add, so that results do not depend on the processor.
_FLAGS = ["-O2", "-ffp-contract=off", "-fno-math-errno", "-shared", "-fPIC"]
_COMPILE_TIMEOUT_S = 120


@functools.cache
def _installed_compiler() -> str | None:
    return next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)


def compiler() -> tuple[str, ...]:
    """The command that compiles C here, or nothing."""
    if chosen := os.environ.get("POLYSENSE_CC"):
        return () if chosen == "none" else _words(chosen, windows=os.name == "nt")
    return (found,) if (found := _installed_compiler()) else ()


@functools.cache
def _words(command: str, windows: bool) -> tuple[str, ...]:
    """The command split as that system's shell would, with the quotes taken off."""
    if shutil.which(command):  # a path alone, whose spaces need no quotes
        return (command,)
    words = shlex.shlex(command, posix=True)
    words.whitespace_split, words.commenters = True, ""
    if windows:  # backslashes and apostrophes are parts of a path
        words.escape, words.quotes = "", '"'
    try:
        return tuple(words)
    except ValueError as error:
        log.warning("POLYSENSE_CC=%s: %s. Models run more slowly until you correct it.", command, error)
        return ()


def _library(source: str, compiler: tuple[str, ...], flags: list[str]) -> Path:
    """The shared library for this source, built on first use and kept in the user's cache.

    Its name ends in a checksum, because loading a file that was cut short can crash the process.
    """
    folder = Path(os.environ.get("POLYSENSE_CACHE") or platformdirs.user_cache_dir("polysense"))
    stem = f"model_{_digest(repr((source, flags, sys.platform, platform.machine())).encode())}"
    suffix = ".dll" if os.name == "nt" else ".so"
    for cached in folder.glob(f"{stem}_*{suffix}"):
        with contextlib.suppress(OSError):  # another process may be replacing it
            if cached.stem.endswith(_digest(cached.read_bytes())):
                return cached
            log.warning("%s is damaged, so it is compiled again.", cached)
            cached.unlink()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        code, built = Path(scratch, "model.c"), Path(scratch, stem + suffix)
        code.write_text(source)
        command = [*compiler, *flags, str(code), "-o", str(built), "-lm"]
        subprocess.run(command, check=True, capture_output=True, timeout=_COMPILE_TIMEOUT_S)
        return built.replace(folder / f"{stem}_{_digest(built.read_bytes())}{suffix}")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


@functools.cache
def _vector_flags() -> list[str]:
    """For the widest vector registers that NumPy has found. The cache keeps libraries apart by flags."""
    if os.name == "nt":  # GCC misaligns wide vectors on the stack there
        return []
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    found = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    wanted = {"-mavx2": {"AVX2", "X86_V3"}, "-mavx512f": {"AVX512F", "X86_V4"}}
    return [flag for flag, names in wanted.items() if names & found]


def load_library(source: str, command: tuple[str, ...]) -> ctypes.PyDLL | None:
    """C source with loops worth vectorising, compiled by `command`. None if that cannot be done here."""
    try:
        # The calls are too short to be worth giving up the interpreter's lock.
        flags = [*_FLAGS, "-O3", *_vector_flags()]
        return ctypes.PyDLL(str(_library(source, command, flags))) if command else None
    except (OSError, subprocess.SubprocessError) as error:
        log.warning("The estimator could not be compiled, so it runs more slowly: %s", error)
        return None


def compiled(function: casadi.Function) -> casadi.Function:
    """The same function, as machine code if possible."""
    with SYMBOLS_LOCK:
        loaded = _load(function, compiler())
        return loaded.function if loaded else function.expand()


def address_of(function: casadi.Function) -> int | None:
    """Of its machine code, which has CasADi's C signature. None if it cannot be compiled here."""
    with SYMBOLS_LOCK:
        loaded = _load(function, compiler())
        return loaded.address if loaded else None


class _Loaded(NamedTuple):
    function: casadi.Function
    address: int | None


@functools.lru_cache(maxsize=256)
def _load(function: casadi.Function, command: tuple[str, ...]) -> _Loaded | None:
    if not command:
        return None
    generator = casadi.CodeGenerator("model")
    generator.add(function)
    try:
        path = str(_library(generator.dump(), command, _FLAGS))
        # ctypes never unloads a library, so the address outlasts this cache's entry.
        address = ctypes.cast(ctypes.CDLL(path)[function.name()], ctypes.c_void_p).value
        return _Loaded(casadi.external(function.name(), path), address)
    except (OSError, RuntimeError, subprocess.SubprocessError) as error:
        log.warning("The model could not be compiled, so it runs more slowly: %s", error)
        return None


class Workspace:
    """A function of (point, context) bound to arrays: fill `points` and `context`, then call `evaluate`.

    `results` gets a row per point. If the function has a second result, `worst` gets its largest value.
    """

    def __init__(self, function: casadi.Function, count: int) -> None:
        self.points = np.zeros((count, function.numel_in(0)))
        self.context = np.zeros(function.numel_in(1))
        self.results = np.zeros((count, function.numel_out(0)))
        self.worst = np.zeros(1)
        with SYMBOLS_LOCK:
            points = casadi.MX.sym("points", *reversed(self.points.shape))
            context = casadi.MX.sym("context", len(self.context))
            mapped = function.map(count, [False, True], [False] * function.n_out()) if count > 1 else function
            results, *others = mapped.call([points, context])
            whole = casadi.Function("batch", [points, context], [results, *map(casadi.mmax, others)])
            # Kept, because `evaluate` holds only a pointer to it.
            self._buffer, self.evaluate = (whole if others else mapped).buffer()
        self._buffer.set_arg(0, self.points.reshape(-1).data)
        self._buffer.set_arg(1, self.context.data)
        self._buffer.set_res(0, self.results.reshape(-1).data)
        if others:
            self._buffer.set_res(1, self.worst.data)


class Batched:
    """Calls a function of (point, context) on many points at once. One thread at a time."""

    def __init__(self, function: casadi.Function) -> None:
        self.workspace = functools.lru_cache(maxsize=32)(functools.partial(Workspace, function))

    def __call__(self, points: Array, context: Array) -> Array:
        """A row of results for each row of `points`."""
        work = self.workspace(len(points))
        work.points[:] = points
        work.context[:] = context
        work.evaluate()
        return work.results.copy()
