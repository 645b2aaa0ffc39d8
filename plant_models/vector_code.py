"""Writes a model's rates as C for vector registers, and compiles them with `integration.c`."""

import ctypes
import math
from collections.abc import Iterator, Mapping
from importlib import resources
from typing import Any

import casadi

from plant_models.compilation import load_library

# A call through this gives up Python's lock, as a cloud of particles can take seconds.
_INTEGRATE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, *[ctypes.c_void_p] * 2, *[ctypes.c_double] * 2)
_MOVES = casadi.OP_INPUT, casadi.OP_OUTPUT, casadi.OP_CONST
_ON_VECTORS = {
    casadi.OP_ADD: "{0} + {1}",
    casadi.OP_SUB: "{0} - {1}",
    casadi.OP_MUL: "{0} * {1}",
    casadi.OP_DIV: "{0} / {1}",
    casadi.OP_NEG: "-{0}",
    casadi.OP_INV: "1 / {0}",
    casadi.OP_TWICE: "{0} + {0}",
    casadi.OP_SQ: "{0} * {0}",
    casadi.OP_EXP: "exponential({0})",
    casadi.OP_FABS: "ABSOLUTE({0})",
    casadi.OP_LT: "TRUTH({0} < {1})",
    casadi.OP_LE: "TRUTH({0} <= {1})",
    casadi.OP_EQ: "TRUTH({0} == {1})",
    casadi.OP_NE: "TRUTH({0} != {1})",
    casadi.OP_NOT: "TRUTH({0} == 0)",
    casadi.OP_AND: "TRUTH(({0} != 0) & ({1} != 0))",
    casadi.OP_OR: "TRUTH(({0} != 0) | ({1} != 0))",
    casadi.OP_IF_ELSE_ZERO: "WHERE({0} != 0, {1})",
    casadi.OP_SQRT: "BY_LANE(sqrt({0}[l]))",
    casadi.OP_LOG: "BY_LANE(log({0}[l]))",
    casadi.OP_SIN: "BY_LANE(sin({0}[l]))",
    casadi.OP_COS: "BY_LANE(cos({0}[l]))",
    casadi.OP_TANH: "BY_LANE(tanh({0}[l]))",
    casadi.OP_POW: "BY_LANE(pow({0}[l], {1}[l]))",
    casadi.OP_CONSTPOW: "BY_LANE(pow({0}[l], {1}[l]))",
    casadi.OP_FMIN: "BY_LANE(fmin({0}[l], {1}[l]))",
    casadi.OP_FMAX: "BY_LANE(fmax({0}[l], {1}[l]))",
}


def vector_integrator(rates: casadi.Function, constants: Mapping[str, Any], command: tuple[str, ...]) -> Any:
    """The function `integrate` of integration.c, for `rates(point, context)`.

    `constants` are numbers, or tuples of them, by their names there. None if `command` cannot compile it,
    or if the rates have an operation that is not listed above.
    """
    if not {*map(rates.instruction_id, range(rates.n_instructions()))} <= {*_ON_VECTORS, *_MOVES}:
        return None
    sizes = {"WIDTH": rates.numel_in(0), "MOVING": rates.numel_out(0), "INPUTS": rates.numel_in(1) - 1}
    lines = [_declaration(name, value) for name, value in {**sizes, **constants}.items()]
    lines.append(resources.files("plant_models").joinpath("integration.c").read_text())
    lines.append(
        "static void rates(const vector *restrict x, const double *restrict u, vector *restrict y) {"
    )
    lines += [*_statements(rates), "}"]
    library = load_library("\n".join(lines), command)
    return _INTEGRATE(("integrate", library)) if library else None


def _statements(rates: casadi.Function) -> Iterator[str]:
    yield from (f"vector w{i};" for i in range(rates.sz_w()))
    for k in range(rates.n_instructions()):
        code, sources = rates.instruction_id(k), rates.instruction_input(k)
        target = rates.instruction_output(k)[-1]
        if code == casadi.OP_INPUT:
            yield f"w{target} = ALL(u[{sources[1]}]);" if sources[0] else f"w{target} = x[{sources[1]}];"
        elif code == casadi.OP_CONST:
            yield f"w{target} = ALL({_literal(rates.instruction_constant(k))});"
        elif code == casadi.OP_OUTPUT:
            yield f"y[{target}] = w{sources[0]};"
        else:
            yield f"w{target} = {_ON_VECTORS[code].format(*(f'w{each}' for each in sources))};"


def _declaration(name: str, value: Any) -> str:
    if not isinstance(value, tuple):
        return f"#define {name} {_literal(value)}"
    columns = f"[{len(value)}]" if isinstance(value[0], tuple) else ""
    return f"static const double {name}[]{columns} = {_literal(value)};"


def _literal(value: Any) -> str:
    if isinstance(value, tuple):
        return f"{{{', '.join(map(_literal, value)) or 0}}}"
    if isinstance(value, int):
        return str(value)
    return float(value).hex() if math.isfinite(value) else str(value).upper().replace("INF", "INFINITY")
