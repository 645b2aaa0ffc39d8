"""Error-controlled integration of many points at once: explicit where that is cheap, else CVODES."""

import functools

import casadi

from plant_models.compilation import Array, Batched, compiled
from plant_models.errors import IntegrationError
from plant_models.tracing import SYMBOLS_LOCK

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
    error = move(tuple(a - b for a, b in zip(_FIFTH_ORDER, _FOURTH_ORDER, strict=True)))
    allowed = casadi.DM(tolerance) + RELATIVE_TOLERANCE * casadi.fabs(x)
    # Near rest the error must also be small beside the change. Otherwise one long, unstable step
    # would pass, and garble the small differences between sigma points.
    tighter = casadi.fmin(1, _ERROR_PER_CHANGE**2 * casadi.sumsqr(change / allowed) + _TIGHTEST**2)
    squared = casadi.sumsqr(error / allowed) / tighter
    # fmin turns NaN into a large error, which the largest over all points would otherwise skip.
    results = [casadi.vertcat(x + change, constants), casadi.fmin(squared, 1e30)]
    return casadi.Function("explicit_step", [point, context], results)


class Integrator:
    """Integrates `rates(point, context)`.

    The leading entries of a point move and the rest are constants. A context ends with the time.
    All points share their steps, so that the differences between them are smooth.
    """

    def __init__(self, rates: casadi.Function, absolute_tolerance: Array) -> None:
        self._rates = rates
        self._tolerance = absolute_tolerance
        self._moving = rates.numel_out(0)
        with SYMBOLS_LOCK:
            self._trial_step = Batched(compiled(explicit_step(rates, tuple(absolute_tolerance))))

    def __call__(self, points: Array, inputs: Array, start: float, end: float) -> Array:
        work = self._trial_step.workspace(len(points))
        context = work.context
        work.points[:] = points
        context[:-2] = inputs
        time, step, trials = start, end - start, 0
        while time < end:
            if trials >= _TRIALS_BEFORE_JUDGING and end - time > step * _STEPS_WORTH_CVODES:
                return self._finish_stiff(work.points.copy(), inputs, time, end)
            last = step >= end - time
            step = end - time if last else step
            context[-2], context[-1] = time, step
            work.evaluate()
            error = work.worst.item() ** 0.5
            if error <= 1:
                if last:
                    return work.results.copy()
                work.points[:] = work.results
                time += step
            step *= min(5.0, 0.9 * (error + 1e-30) ** -0.2) if error < 1e5 else 0.1
            trials += 1
        return work.points.copy()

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
