"""The declaration of a model: named variables, and plain functions that address them by name."""

import keyword
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

from plant_models.errors import ModelError, suggest
from plant_models.units import UnitError, conversion, parse_unit

# Names that would collide with model time, or with a column of the result files.
RESERVED_NAMES = ("t", "time", "quality")


class Values:
    """Every state, input and parameter as an attribute, and `t`, the time since the start."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f'the model has no variable "{name}". {suggest(name, self.__dict__)}')


Equations = Callable[[Values], Mapping[str, Any]]
Constraints = Callable[[Values], Sequence[Any]]


@dataclass(frozen=True)
class Variable:
    """A state, input or parameter.

    `std` (the initial uncertainty) and `drift` (the standard deviation of the unexplained change
    in one hour) are the tuning used where a sensor's configuration gives none.
    """

    nominal: float
    unit: str = ""
    description: str = ""
    bounds: tuple[float, float] = (-math.inf, math.inf)
    _: KW_ONLY
    std: float | None = None
    drift: float | None = None

    @property
    def scale(self) -> float:
        """A typical size, against which numerical errors are judged."""
        return abs(self.nominal) or self.std or min(1.0, self.bounds[1] - self.bounds[0])


@dataclass(frozen=True)
class Output:
    """A quantity computed from the variables. It can be published, measured or assayed."""

    formula: Callable[[Values], Any]
    unit: str = ""
    description: str = ""
    bounds: tuple[float, float] = (-math.inf, math.inf)


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A reactor. Give either `rates`, or `step` and its `period`.

    rates         each state's time derivative, per `time_unit`
    step          each state's value one `period` (in `time_unit`) later
    start         initial values of those states that follow from parameters or inputs
    inequalities  expressions that are never negative
    equalities    expressions that are always zero
    """

    name: str
    description: str = ""
    time_unit: str = "s"
    states: Mapping[str, Variable]
    inputs: Mapping[str, Variable] = field(default_factory=dict)
    parameters: Mapping[str, Variable] = field(default_factory=dict)
    outputs: Mapping[str, Output] = field(default_factory=dict)
    rates: Equations | None = None
    step: Equations | None = None
    period: float | None = None
    start: Equations | None = None
    inequalities: Constraints | None = None
    equalities: Constraints | None = None

    def __post_init__(self) -> None:
        if not self.states:
            raise ModelError(f'model "{self.name}" has no states. Declare at least one.')
        if (self.rates is None) == (self.step is None):
            raise ModelError(f'model "{self.name}" needs exactly one of rates= and step=.')
        if (self.step is not None) != (self.period is not None and self.period > 0):
            raise ModelError(f'model "{self.name}": step= and a positive period= go together.')
        try:
            conversion(self.time_unit, "s")
        except UnitError as error:
            raise ModelError(f'model "{self.name}", time_unit: {error}') from error
        seen: set[str] = set()
        for group, kind in _GROUPS.items():
            for name, variable in getattr(self, group).items():
                fault = _fault_in_name(name, seen) or _fault_in_variable(variable, kind)
                if fault:
                    raise ModelError(f'model "{self.name}", {group}["{name}"]: {fault}')
                seen.add(name)

    @cached_property
    def seconds_per_time_unit(self) -> float:
        return conversion(self.time_unit, "s").factor

    @cached_property
    def variables(self) -> Mapping[str, Variable | Output]:
        return {**self.states, **self.inputs, **self.parameters, **self.outputs}


_GROUPS = {"states": Variable, "inputs": Variable, "parameters": Variable, "outputs": Output}


def _fault_in_name(name: str, seen: set[str]) -> str | None:
    if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
        return "a name must be a Python identifier, such as C_m."
    if name in RESERVED_NAMES or name.endswith("_std"):
        return f"{', '.join(RESERVED_NAMES)} and names that end in _std are reserved. Choose another."
    if name in seen:
        return "this name is declared twice. Give each variable its own."
    return None


def _fault_in_variable(variable: Variable | Output, kind: type) -> str | None:
    if not isinstance(variable, kind):
        return f"expected {kind.__name__}(...), found {variable!r}."
    try:
        parse_unit(variable.unit)
    except UnitError as error:
        return str(error)
    low, high = variable.bounds
    if not low < high:
        return f"bounds {variable.bounds} must be (low, high) with low below high."
    if isinstance(variable, Variable):
        if not (math.isfinite(variable.nominal) and low <= variable.nominal <= high):
            return f"the nominal value {variable.nominal} is outside the bounds {variable.bounds}."
        if not all(0 <= spread < math.inf for spread in (variable.std or 0, variable.drift or 0)):
            return "std and drift must be finite and not negative."
    return None
