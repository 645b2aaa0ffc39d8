"""Error-controlled integration of many points at once: explicit where that is cheap, else CVODES."""

import ctypes
import functools
from typing import Any

import casadi
import numpy as np

from plant_models.compilation import Array, Batched, compiled, compiler
from plant_models.errors import IntegrationError
from plant_models.tracing import SYMBOLS_LOCK
from plant_models.vector_code import vector_integrator

RELATIVE_TOLERANCE = 1e-7
# Near rest: the largest error as a share of the step's change, and the least as a share of the tolerance.
_ERROR_PER_CHANGE, _TIGHTEST = 1e-3, 1e-4

# The embedded 5(4) pair of Cash and Karp (1990).
_STAGES = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (3 / 10, -9 / 10, 6 / 5),
    (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
    (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
)
_FIFTH_ORDER = (37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771)
_FOURTH_ORDER = (2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4)
_ERROR = tuple(a - b for a, b in zip(_FIFTH_ORDER, _FOURTH_ORDER, strict=True))

# CVODES costs about as much as this many explicit steps, so it takes over when more are in sight.
_STEPS_WORTH_CVODES = 300
_TRIALS_BEFORE_JUDGING = 25


@functools.lru_cache(maxsize=128)
def explicit_step(rates: casadi.Function, tolerance: tuple[float, ...]) -> casadi.Function:
    """(point, [inputs, time, step]) -> (the moved point, its squared error in tolerances)."""
    point = casadi.MX.sym("point", rates.numel_in(0))
    context = casadi.MX.sym("context", rates.numel_in(1) + 1)
    x, constants = casadi.vertsplit(point, [0, len(tolerance), point.numel()])
    inputs, time, step = casadi.vertsplit(context, [0, *range(context.numel() - 2, context.numel() + 1)])
    slopes: list[casadi.MX] = []

    def move(weights: tuple[float, ...]) -> casadi.MX:
        return step * sum(weight * slope for weight, slope in zip(weights, slopes, strict=True) if weight)

    for weights in _STAGES:
        at = casadi.vertcat(inputs, time + sum(weights) * step)
        slopes.append(rates(casadi.vertcat(x + move(weights), constants), at))
    change = move(_FIFTH_ORDER)
    error = move(_ERROR)
    allowed = casadi.DM(tolerance) + RELATIVE_TOLERANCE * casadi.fabs(x)
    # Near rest the error must also be small beside the change. Otherwise one long, unstable step
    # would pass, and garble the small differences between sigma points.
    tighter = casadi.fmin(1, _ERROR_PER_CHANGE**2 * casadi.sumsqr(change / allowed) + _TIGHTEST**2)
    squared = casadi.sumsqr(error / allowed) / tighter
    # fmin turns NaN into a large error, which the largest over all points would otherwise skip.
    results = [casadi.vertcat(x + change, constants), casadi.fmin(squared, 1e30)]
    return casadi.Function("explicit_step", [point, context], results)


@functools.lru_cache(maxsize=128)
def _on_vectors(rates: casadi.Function, tolerance: tuple[float, ...], command: tuple[str, ...]) -> Any:
    constants = {
        "STAGE_COUNT": len(_STAGES),
        "STAGES": _STAGES,
        "NODES": tuple(map(sum, _STAGES)),
        "SOLUTION": _FIFTH_ORDER,
        "ERROR": _ERROR,
        "TOLERANCE": tolerance,
        "RELATIVE_TOLERANCE": RELATIVE_TOLERANCE,
        "ERROR_PER_CHANGE": _ERROR_PER_CHANGE,
        "TIGHTEST": _TIGHTEST,
        "TRIALS_BEFORE_JUDGING": _TRIALS_BEFORE_JUDGING,
        "STEPS_WORTH_CVODES": _STEPS_WORTH_CVODES,
    }
    return vector_integrator(rates, constants, command)


class Integrator:
    """Integrates `rates(point, context)`.

    The leading entries of a point move and the rest are constants. A context ends with the time.
    All points share their steps, so that the differences between them are smooth.
    `many` says that it is mostly given several points, so that vector registers pay.
    """

    def __init__(self, rates: casadi.Function, absolute_tolerance: Array, many: bool) -> None:
        self._rates = rates
        self._tolerance = absolute_tolerance
        self._moving, self._sizes = rates.numel_out(0), (rates.numel_in(0), rates.numel_in(1) - 1)
        with SYMBOLS_LOCK:
            self._vector_code = _on_vectors(rates, tuple(absolute_tolerance), compiler()) if many else None

    @property
    def address(self) -> int | None:
        """Of `integrate` in integration.c, for compiled code to call. None where that is not used."""
        return ctypes.cast(self._vector_code, ctypes.c_void_p).value if self._vector_code else None

    def __call__(self, points: Array, inputs: Array, start: float, end: float) -> Array:
        moved, inputs = np.array(points, float, order="C"), np.asarray(inputs, float)
        if (*moved.shape[1:], *inputs.shape) != self._sizes:
            raise ValueError("a point must have {} entries, and there must be {} inputs".format(*self._sizes))
        if self._vector_code:
            reached = self._vector_code(len(moved), moved.ctypes.data, inputs.tobytes(), start, end)
        else:
            reached = self._explicit_steps(moved, inputs, start, end)
        return self._finish_stiff(moved, inputs, reached, end) if reached < end else moved

    def _explicit_steps(self, points: Array, inputs: Array, time: float, end: float) -> float:
        """Moves the points in place. Gives the time reached, which is before `end` if they are stiff."""
        work = self._trial_step.workspace(len(points))
        work.points[:], work.context[:-2] = points, inputs
        step, trials = end - time, 0
        while time < end and (trials < _TRIALS_BEFORE_JUDGING or end - time <= step * _STEPS_WORTH_CVODES):
            last = step >= end - time
            step = end - time if last else step
            work.context[-2], work.context[-1] = time, step
            work.evaluate()
            error = work.worst.item() ** 0.5
            if error <= 1:
                work.points[:] = work.results
                time = end if last else time + step
            step *= min(5.0, 0.9 * (error + 1e-30) ** -0.2) if error < 1e5 else 0.1
            trials += 1
        points[:] = work.points
        return time

    @functools.cached_property
    def _trial_step(self) -> Batched:
        with SYMBOLS_LOCK:
            return Batched(compiled(explicit_step(self._rates, tuple(self._tolerance))))

    @functools.cached_property
    def _cvodes(self) -> casadi.Function:
        """Runs over a span scaled to 0..1, in variables scaled to their absolute tolerance."""
        with SYMBOLS_LOCK:
            scaled, progress = casadi.SX.sym("scaled", self._moving), casadi.SX.sym("progress")
            constants = casadi.SX.sym("constants", self._rates.numel_in(0) - self._moving)
            inputs = casadi.SX.sym("inputs", self._rates.numel_in(1) - 1)
            start, span = casadi.SX.sym("start"), casadi.SX.sym("span")
            rates = self._rates(
                casadi.vertcat(scaled * self._tolerance, constants),
                casadi.vertcat(inputs, start + progress * span),
            )
            problem = {
                "x": scaled,
                "t": progress,
                "p": casadi.vertcat(constants, inputs, start, span),
                "ode": span * rates / self._tolerance,
            }
            # Its error accumulates over many steps, hence the tighter tolerances.
            options = {
                "reltol": RELATIVE_TOLERANCE / 100,
                "abstol": 0.01,
                "max_num_steps": 20_000,
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            }
            return casadi.integrator("stiff", "cvodes", problem, 0.0, 1.0, options)

    def _finish_stiff(self, points: Array, inputs: Array, start: float, end: float) -> Array:
        for point in points:
            x, constants = point[: self._moving], point[self._moving :]
            try:
                result = self._cvodes(x0=x / self._tolerance, p=[*constants, *inputs, start, end - start])
            except RuntimeError as error:
                raise IntegrationError("the equations have no finite solution from this state") from error
            x[:] = result["xf"].full().ravel() * self._tolerance
        return points
