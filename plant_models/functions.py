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
        return on_numbers(*arguments)

    return function


exp = _either(math.exp, casadi.exp)
log = _either(math.log, casadi.log)
sin = _either(math.sin, casadi.sin)
cos = _either(math.cos, casadi.cos)
tanh = _either(math.tanh, casadi.tanh)
minimum = _either(min, casadi.fmin)
maximum = _either(max, casadi.fmax)
where = _either(lambda condition, then, otherwise: then if condition else otherwise, casadi.if_else)


def sqrt(x: Any) -> Any:
    """The square root, taken as zero below zero so that a spent reactant has a finite slope."""
    return maximum(x, 1e-200) ** 0.5
