"""A model ready for an estimator: advance it, observe it and differentiate both, on arrays."""

import functools
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import casadi
import numpy as np

from plant_models.compilation import Array, Batched, Workspace, address_of, compiled
from plant_models.declaration import Model
from plant_models.errors import IntegrationError
from plant_models.integration import RELATIVE_TOLERANCE, Integrator
from plant_models.tracing import SYMBOLS_LOCK, trace

Propagator = Callable[[Array, Array, float, float], Array]


class Addresses(NamedTuple):
    """Of the machine code behind `Dynamics.advance`, `slopes` and `outputs`. None where there is none."""

    integrate: int | None
    slopes: int | None
    outputs: int | None


class Dynamics:
    """Numerical evaluation of a model. It holds work buffers, so give each thread its own.

    A point is the states followed by the parameters, in the order of their declaration.
    Times are seconds since the start, whatever the model's own time unit.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.traced = trace(model)
        variables = (*model.states.values(), *model.parameters.values())
        self._scale = np.array([variable.scale for variable in variables])
        self._states, self._size = len(model.states), len(variables)
        self._state_tolerance = 1e-3 * RELATIVE_TOLERANCE * self._scale[: self._states]

    def advance(self, points: Array, inputs: Array, start: float, end: float) -> Array:
        """Each row of `points`, moved from `start` to `end` with the inputs held."""
        return self._advance(points, inputs, start, end)

    def linearise(self, point: Array, inputs: Array, start: float, end: float) -> tuple[Array, Array]:
        """The moved point, and its exact Jacobian with respect to `point`."""
        n, size = self._states, self._size
        jacobian = np.eye(size)
        extended = np.concatenate([point[:n], jacobian[:n].ravel(), point[n:]])
        moved = self._advance_with_sensitivity(extended[None], inputs, start, end)[0]
        jacobian[:n] = moved[n : n + n * size].reshape(n, size)
        return np.concatenate([moved[:n], point[n:]]), jacobian

    def outputs(self, points: Array, inputs: Array, time: float) -> Array:
        """The outputs for each row of `points`. An output that is undefined there is not finite."""
        if not self.model.outputs:
            return np.empty((len(points), 0))
        return self._outputs(points, np.concatenate((inputs, (time,))))

    def linearise_outputs(self, point: Array, inputs: Array, time: float) -> tuple[Array, Array]:
        """The outputs at one point, and their exact Jacobian."""
        if not self.model.outputs:
            return np.empty(0), np.empty((0, self._size))
        table = self._outputs_with_jacobian(point[None], np.concatenate((inputs, (time,))))
        table = table.reshape(-1, self._size + 1)
        return table[:, 0], table[:, 1:]

    def linearise_start(self, point: Array, inputs: Array) -> tuple[Array, Array]:
        """The point after the model's `start` rule, and its Jacobian."""
        with SYMBOLS_LOCK:
            table = _with_jacobian(self.traced.start)(point, [*inputs, 0.0]).full()
        table = table.reshape(self._states, self._size + 1)
        started, jacobian = point.copy(), np.eye(self._size)
        started[: self._states], jacobian[: self._states] = table[:, 0], table[:, 1:]
        return started, jacobian

    def slopes(self, point: Array, inputs: Array, time: float) -> Array:
        """A row per state: its rate per second, or next value, and that one's slopes by the point and inputs.

        The next call overwrites it.
        """
        work = self._slopes
        work.points[0], work.context[:-1], work.context[-1] = point, inputs, time
        work.evaluate()
        return work.results.reshape(self._states, -1)

    def elapsed(self, start: float, end: float) -> float:
        """The seconds that the model moves through: whole periods only, if it is discrete."""
        return len(self._periods(start, end)) * self.period if self.model.step else end - start

    @cached_property
    def addresses(self) -> Addresses:
        return Addresses(
            self._advance.address if isinstance(self._advance, Integrator) else None,
            address_of(_with_jacobian(self.traced.change, by_inputs=True)),
            address_of(self.traced.outputs) if self.model.outputs else None,
        )

    @cached_property
    def period(self) -> float:
        """Of a discrete model, in seconds."""
        return (self.model.period or 0.0) * self.model.seconds_per_time_unit

    def _periods(self, start: float, end: float) -> range:
        return range(*(math.floor(time / self.period + 1e-6) for time in (start, end)))

    @cached_property
    def _slopes(self) -> Workspace:
        return Workspace(compiled(_with_jacobian(self.traced.change, by_inputs=True)), 1)

    @cached_property
    def _outputs(self) -> Batched:
        return Batched(compiled(self.traced.outputs))

    @cached_property
    def _outputs_with_jacobian(self) -> Batched:
        return Batched(compiled(_with_jacobian(self.traced.outputs)))

    @cached_property
    def _advance(self) -> Propagator:
        return self._propagator(self.traced.change, self._state_tolerance, many=True)

    @cached_property
    def _advance_with_sensitivity(self) -> Propagator:
        """Moves S = d(states)/d(initial point) along with the states, under the same error control."""
        n, extended = self._states, _with_sensitivity(self.traced.change)
        S_tolerance = 100 * RELATIVE_TOLERANCE * np.outer(self._scale[:n], 1 / self._scale)
        tolerance = np.concatenate([self._state_tolerance, S_tolerance.ravel()])
        return self._propagator(extended, tolerance, many=False)

    def _propagator(self, change: casadi.Function, tolerance: Array, many: bool) -> Propagator:
        if self.model.rates:
            return Integrator(change, tolerance, many)
        step = Batched(compiled(change))

        def iterate(points: Array, inputs: Array, start: float, end: float) -> Array:
            points = points.copy()
            for k in self._periods(start, end):
                points[:, : len(tolerance)] = step(points, np.concatenate((inputs, (k * self.period,))))
            if not np.isfinite(points).all():
                raise IntegrationError("the model's step has no finite result from this state")
            return points

        return iterate


# Cached, so that sensors with one model share its machine code.
@functools.lru_cache(maxsize=64)
def _with_sensitivity(function: casadi.Function) -> casadi.Function:
    n, size = function.numel_out(0), function.numel_in(0)
    with SYMBOLS_LOCK:
        point, context = function.sx_in()
        change, S = function(point, context), casadi.SX.sym("S", n, size)
        S_change = casadi.jacobian(change, point) @ casadi.vertcat(S, casadi.SX.eye(size)[n:, :])
        states, parameters = casadi.vertsplit(point, [0, n, size])
        return casadi.Function(
            "sensitivity",
            [casadi.vertcat(states, casadi.vec(S.T), parameters), context],
            [casadi.cse(casadi.densify(casadi.vertcat(change, casadi.vec(S_change.T))))],
        )


@functools.lru_cache(maxsize=128)
def _with_jacobian(function: casadi.Function, by_inputs: bool = False) -> casadi.Function:
    """The rows of [value, Jacobian], end to end."""
    with SYMBOLS_LOCK:
        point, context = function.sx_in()
        value = function(point, context)
        arguments = casadi.vertcat(point, *casadi.vertsplit(context)[:-1]) if by_inputs else point
        table = casadi.densify(casadi.horzcat(value, casadi.jacobian(value, arguments)))
        return casadi.Function(f"{function.name()}_with_jacobian", [point, context], [casadi.vec(table.T)])
