"""The statement of an estimation problem: a model, what is uncertain in it, and what is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from plant_models import Model, Variable
from plant_models.tables import Spread

# Shares of a variable's reach, for a model that declares no tuning of its own.
_DEFAULT_STD, _DEFAULT_DRIFT = 0.05, 0.01


@dataclass(frozen=True)
class Prior:
    """What is known of a state or parameter at the start. The model supplies what is left out.

    initial  a number, or the name of an input or measurement whose first value it takes
    drift    the standard deviation of the unexplained change in one hour
    carry    whether a parameter keeps its learned value from one batch to the next
    """

    initial: float | str | None = None
    std: Spread | None = None
    drift: Spread | None = None
    carry: bool = False

    def std_of(self, variable: Variable, initial: float) -> float:
        return _spread(self.std, variable.std, _DEFAULT_STD, variable, initial)

    def drift_of(self, variable: Variable, initial: float) -> float:
        return _spread(self.drift, variable.drift, _DEFAULT_DRIFT, variable, initial)


def _spread(
    given: Spread | None, declared: float | None, share: float, variable: Variable, initial: float
) -> float:
    if given:
        return given.around(initial)
    return share * variable.reach if declared is None else declared


@dataclass(frozen=True)
class Channel:
    """A state or output that is read, online or by the laboratory. `min_std` keeps a percentage off zero."""

    name: str
    std: Spread
    lab: bool = False
    min_std: float = 0.0


@dataclass(frozen=True)
class Setup:
    """Everything is in the model's units.

    priors  for states and parameters; a parameter is estimated if its prior has a `std`, else fixed
    biases  for online channels whose offset is estimated too, by name
    origin  the plant time at which the model's own time is zero
    """

    model: Model
    channels: tuple[Channel, ...] = ()
    priors: Mapping[str, Prior] = field(default_factory=dict)
    biases: Mapping[str, Prior] = field(default_factory=dict)
    origin: float = 0.0

    @property
    def estimated(self) -> list[str]:
        return [name for name in self.model.parameters if self.prior(name).std]

    @property
    def sources(self) -> set[str]:
        """The inputs and measurements whose first values are needed to start."""
        return {prior.initial for prior in self.priors.values() if isinstance(prior.initial, str)}

    def prior(self, name: str) -> Prior:
        return self.priors.get(name, Prior())

    def started(self, origin: float, first: Mapping[str, float]) -> "Setup":
        """With each `initial` that names a source replaced by that source's first value."""
        priors = {
            name: replace(prior, initial=first[prior.initial]) if isinstance(prior.initial, str) else prior
            for name, prior in self.priors.items()
        }
        return replace(self, priors=priors, origin=origin)
