"""The settings that a fit can move, called knobs.

Each has one dimensionless coordinate, `at`, which is zero for the setup as it was given. A knob's `value` is
the setting at that coordinate, `limits` are the coordinate's bounds, and `applied` gives the changed setup.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import casadi
import numpy as np

from estimators.setup import Setup
from estimators.values import Array
from plant_models.tables import Spread
from plant_models.tracing import SYMBOLS_LOCK, trace

# The prior of a noise setting's logarithm has three parts: one common to all, one to its kind, and its own.
# A setting that the data do not determine then moves with its kind. Configured settings and a model's
# defaults are independent of each other, and the defaults have no common part.
_STD_OF_ALL, _STD_OF_KIND, _STD_OF_EACH = 3.0, 2.0, 1.2
_LOG_LIMIT = math.log(1e6)
_FLAT_VARIANCE = 1e12


@dataclass(frozen=True)
class Noise:
    """The `std` of a reading, the drift of an unknown, or the `std` that an unknown starts with.

    Its coordinate is the logarithm of the factor by which it changes.
    """

    kind: Literal["measurement", "lab", "drift", "start"]
    name: str

    def channel(self, setup: Setup) -> int:
        return [(each.name, each.lab) for each in setup.channels].index((self.name, self.kind == "lab"))

    def spread(self, setup: Setup) -> Spread:
        if self.kind in ("measurement", "lab"):
            return setup.channels[self.channel(setup)].std
        prior, variable = setup.prior(self.name), {**setup.model.states, **setup.model.parameters}[self.name]
        if self.kind == "drift":
            return prior.drift or Spread(prior.drift_of(variable, variable.nominal))
        return prior.std or Spread(prior.std_of(variable, variable.nominal))

    def is_default(self, setup: Setup) -> bool:
        prior = setup.prior(self.name)
        return {"drift": prior.drift, "start": prior.std}.get(self.kind, True) is None

    def value(self, setup: Setup, at: float) -> float:
        return self.spread(setup).size * math.exp(at)

    def limits(self, setup: Setup) -> tuple[float, float]:
        return -_LOG_LIMIT, _LOG_LIMIT

    def applied(self, setup: Setup, at: float) -> Setup:
        spread = replace(self.spread(setup), size=self.value(setup, at))
        if self.kind in ("measurement", "lab"):
            channels, index = list(setup.channels), self.channel(setup)
            least = channels[index].min_std * math.exp(at)
            channels[index] = replace(channels[index], std=spread, min_std=least)
            return replace(setup, channels=tuple(channels))
        prior = setup.prior(self.name)
        prior = replace(prior, drift=spread) if self.kind == "drift" else replace(prior, std=spread)
        return replace(setup, priors={**setup.priors, self.name: prior})


@dataclass(frozen=True)
class Constant:
    """The value of a parameter, or its first value if it is estimated. It stays within its bounds.

    The prior is centred on the given value: normal with this `std`, log-normal if `relative`, and
    uniform if there is no `std`.
    """

    name: str
    std: float | None = None
    relative: bool = False

    def given(self, setup: Setup) -> float:
        return setup.initial_of(self.name)

    def is_lasting(self, setup: Setup) -> bool:
        """Whether it has the same true value in all runs, so that the fit's uncertainty is its accuracy.

        That is not so for an estimated parameter, or one that the `start` rule reads, such as a charge.
        """
        model = setup.model
        start, column = trace(model).start, len(model.states) + list(model.parameters).index(self.name)
        with SYMBOLS_LOCK:
            point, context = start.sx_in()
            charged = casadi.depends_on(start(point, context)[: len(model.states)], point[column])
        return not charged and self.name not in setup.estimated

    def unit(self, setup: Setup) -> float:
        """The change of the value, or of its logarithm, for one unit of the coordinate."""
        return 1.0 if self.relative else abs(self.given(setup)) or setup.model.parameters[self.name].scale

    def value(self, setup: Setup, at: float) -> float:
        given = self.given(setup)
        return given * math.exp(at) if self.relative else given + at * self.unit(setup)

    def limits(self, setup: Setup) -> tuple[float, float]:
        given, bounds = self.given(setup), setup.model.parameters[self.name].bounds
        if self.relative:
            low, high = sorted(math.log(max(bound / given, 1e-300)) for bound in bounds)
            return max(low, -_LOG_LIMIT), min(high, _LOG_LIMIT)
        return (bounds[0] - given) / self.unit(setup), (bounds[1] - given) / self.unit(setup)

    def applied(self, setup: Setup, at: float) -> Setup:
        prior = replace(setup.prior(self.name), initial=self.value(setup, at))
        return replace(setup, priors={**setup.priors, self.name: prior})


Knob = Noise | Constant


def noises_of(setup: Setup) -> list[Noise]:
    """Every reading's noise, and every drift but those of zero, which state that an equation is exact."""
    readings = [Noise("lab" if channel.lab else "measurement", channel.name) for channel in setup.channels]
    drifts = [Noise("drift", name) for name in (*setup.model.states, *setup.estimated)]
    return [*readings, *(drift for drift in drifts if drift.spread(setup).size)]


def setup_at(setup: Setup, knobs: Sequence[Knob], at: Array) -> Setup:
    for knob, coordinate in zip(knobs, at.tolist(), strict=True):
        setup = knob.applied(setup, coordinate)
    return setup


def with_accuracies(setup: Setup, stds: Mapping[Knob, float]) -> Setup:
    """The lasting constants among these knobs get the standard deviations as their accuracies."""
    lasting = {
        k.name: Spread(std) for k, std in stds.items() if isinstance(k, Constant) and k.is_lasting(setup)
    }
    return replace(setup, errors=replace(setup.errors, accuracy={**setup.errors.accuracy, **lasting}))


def prior_covariance(setup: Setup, knobs: Sequence[Knob]) -> Array:
    """Of the knobs' coordinates, whose prior mean is zero."""
    covariance = np.zeros((len(knobs), len(knobs)))
    for i, knob in enumerate(knobs):
        if isinstance(knob, Constant):
            covariance[i, i] = (knob.std / knob.unit(setup)) ** 2 if knob.std else _FLAT_VARIANCE
            continue
        for j, other in enumerate(knobs):
            if isinstance(other, Noise) and knob.is_default(setup) == other.is_default(setup):
                together = 0.0 if knob.is_default(setup) else _STD_OF_ALL
                covariance[i, j] = together**2 + _STD_OF_KIND**2 * (knob.kind == other.kind)
        covariance[i, i] += _STD_OF_EACH**2
    return covariance
