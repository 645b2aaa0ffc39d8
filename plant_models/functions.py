"""Mathematical functions for model equations. Each takes plain numbers and traced symbols alike."""

import math
from collections.abc import Callable
from typing import Any

import casadi


def _either(on_numbers: Callable[..., Any], on_symbols: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        for argument in arguments:
            if isinstance(argument, casadi.SX):
                return on_symbols(*arguments)
        try:
            return on_numbers(*arguments)
        except (OverflowError, ValueError):
            # Infinity or NaN, as when traced: it may be in the branch that `where` does not take.
            return float(on_symbols(*map(float, arguments)))

    return function


exp = _either(math.exp, casadi.exp)
log = _either(math.log, casadi.log)
sin = _either(math.sin, casadi.sin)
cos = _either(math.cos, casadi.cos)
tanh = _either(math.tanh, casadi.tanh)
where = _either(lambda condition, then, otherwise: then if condition else otherwise, casadi.if_else)


def minimum(a: Any, b: Any) -> Any:
    """The smaller. Unlike C's fmin, it does not hide a NaN on either side."""
    return where(a <= b, a, where(b < a, b, a + b))


def maximum(a: Any, b: Any) -> Any:
    """The larger. Unlike C's fmax, it does not hide a NaN on either side."""
    return where(a >= b, a, where(b > a, b, a + b))


def sqrt(x: Any) -> Any:
    """The square root, taken as zero below zero so that a spent reactant has a finite slope."""
    return where(x < 1e-200, 1e-200, x) ** 0.5
