"""Moves a model through time with SciPy, on plain floats. It shares no numerics with the estimators."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from plant_models import IntegrationError, Model, Values

Numbers = dict[str, float]
Result = TypeVar("Result")

_RELATIVE_TOLERANCE = 1e-9
_LONGEST_LOOK_AHEAD = 256
# A prime number of samples, so that an oscillation is unlikely to pass for rest.
_SETTLING_SAMPLES = 997
_SETTLING_ROUNDS = 100
# How plain floats say "undefined": overflow, division by zero, a domain error, a complex root.
_UNDEFINED = (ArithmeticError, ValueError, TypeError)


def _evaluate(function: Callable[[Values], Result], values: Values) -> Result:
    try:
        return function(values)
    except _UNDEFINED:
        # The failure may be in the branch that `where` does not take. NumPy's floats carry on, slowly.
        with np.errstate(all="ignore"):
            return function(Values({name: np.float64(value) for name, value in vars(values).items()}))


class Plant:
    """`held` is the inputs and parameters, which are constant over a sample. Times are in seconds."""

    def __init__(self, model: Model, interval: float) -> None:
        self._model = model
        self._interval = interval
        self._bounds = [(name, *state.bounds) for name, state in model.states.items()]
        # SciPy's stubs do not know that there may be one per state.
        self._tolerance: Any = [1e-3 * _RELATIVE_TOLERANCE * state.scale for state in model.states.values()]
        self._ahead: deque[Numbers] = deque()
        self._look_ahead = 1
        self._expected: tuple[Numbers, Numbers] | None = None

    def start(self, given: Numbers, held: Numbers) -> Numbers:
        """The nominal states, then the model's own rule, with `given` overruling both."""
        states = {name: state.nominal for name, state in self._model.states.items()} | given
        if self._model.start:
            try:
                derived = _evaluate(self._model.start, self._values(states, held, 0))
                states |= {name: float(value) for name, value in derived.items()}
            except _UNDEFINED as error:
                raise IntegrationError(f"the model's start rule failed ({error})") from error
        return states | given

    def settle(self, states: Numbers, held: Numbers) -> Numbers:
        """The steady state that the plant runs to, which is therefore a stable one."""
        for _ in range(_SETTLING_ROUNDS):
            before, states = states, self._run(states, held, 0, _SETTLING_SAMPLES)[-1]
            if all(
                math.isclose(before[name], states[name], rel_tol=1e-7, abs_tol=1e-9 * state.scale)
                for name, state in self._model.states.items()
            ):
                return states
        raise IntegrationError('the plant does not settle, so it needs start = "nominal"')

    def advance(self, states: Numbers, held: Numbers, time: float) -> Numbers:
        """The states one sample after `time`. Call it for consecutive samples."""
        # Restarting LSODA is most of the cost, so it runs further ahead the longer nothing disturbs it.
        if (states, held) != self._expected or time == 0:
            self._ahead.clear()
            self._look_ahead = 1
        if not self._ahead:
            try:
                self._ahead.extend(self._run(states, held, time, self._look_ahead))
                self._look_ahead = min(2 * self._look_ahead, _LONGEST_LOOK_AHEAD)
            except IntegrationError:
                # The failure may lie in a future that a coming change averts.
                self._ahead.extend(self._run(states, held, time, 1))
                self._look_ahead = 1
        states = self._ahead.popleft()
        self._expected = dict(states), dict(held)
        return states

    def outputs(self, states: Numbers, held: Numbers, time: float) -> Numbers:
        """NaN where an output is undefined, as Mn is before there is any polymer."""
        values, outputs = self._values(states, held, time), {}
        for name, output in self._model.outputs.items():
            try:
                value = float(_evaluate(output.formula, values))
            except _UNDEFINED:
                value = math.nan
            outputs[name] = value if math.isfinite(value) else math.nan
        return outputs

    def _values(self, states: Mapping[str, float], held: Numbers, time: float) -> Values:
        bounded = {name: min(max(states[name], low), high) for name, low, high in self._bounds}
        return Values({**held, **bounded, "t": time / self._model.seconds_per_time_unit})

    def _run(self, states: Numbers, held: Numbers, time: float, samples: int) -> list[Numbers]:
        """The states at each of the next `samples` instants."""
        try:
            path = (self._iterate if self._model.step else self._integrate)(states, held, time, samples)
        except _UNDEFINED as error:
            raise IntegrationError(f"the equations failed ({error})") from error
        if not all(map(math.isfinite, path[-1].values())):
            raise IntegrationError("the equations have no finite solution")
        return path

    def _iterate(self, states: Numbers, held: Numbers, time: float, samples: int) -> list[Numbers]:
        assert self._model.step and self._model.period
        period = self._model.period * self._model.seconds_per_time_unit
        steps, path = round(self._interval / period), []
        for k in range(samples * steps):
            moved = _evaluate(self._model.step, self._values(states, held, time + k * period))
            states = {name: float(moved[name]) for name in self._model.states}
            path.append(states)
        return path[steps - 1 :: steps]

    def _integrate(self, states: Numbers, held: Numbers, time: float, samples: int) -> list[Numbers]:
        # Imported here because it takes half a second, and listing scenarios needs none of it.
        from scipy.integrate import ODEintWarning, odeint

        rates, names, bounds = self._model.rates, list(self._model.states), self._bounds
        assert rates
        values = Values(held)
        variables = vars(values)

        def slopes(point: NDArray[np.float64], t: float) -> list[float]:
            # As in the estimators, the equations never see a trial step outside the bounds.
            for (name, low, high), x in zip(bounds, point.tolist(), strict=True):
                variables[name] = low if x < low else high if x > high else x
            variables["t"] = t
            change = _evaluate(rates, values)
            return [float(change[name]) for name in names]

        unit = self._model.seconds_per_time_unit
        with warnings.catch_warnings(action="ignore", category=ODEintWarning):
            path, report = odeint(
                slopes,
                [states[name] for name in names],
                [(time + k * self._interval) / unit for k in range(samples + 1)],
                rtol=_RELATIVE_TOLERANCE,
                atol=self._tolerance,
                mxstep=50_000,
                full_output=True,
            )
        if report["message"] != "Integration successful.":
            raise IntegrationError("the solver could not follow them")
        return [dict(zip(names, point, strict=True)) for point in path[1:].tolist()]
