"""Follows a model's chain-length distribution from estimates, outside the filter."""

import math
from dataclasses import dataclass

import numpy as np

from plant_models.compilation import Array
from plant_models.dynamics import Dynamics
from plant_models.errors import IntegrationError, ModelError
from plant_models.tracing import SYMBOLS_LOCK

# A step is halved until Simpson's rule is this close to the trapezoidal one; its own error is far less.
_TOLERANCE = 1e-4
_MOST_HALVINGS = 8


@dataclass(frozen=True, eq=False)
class ChainLengths:
    """The dead polymer by chain length, in the unit of the model's `distribution`.

    amounts  the chains of length 1, 2, ... up to the longest that is listed
    chains   the chains of every length, listed or not
    units    the monomer units in all those chains
    """

    amounts: Array
    chains: float
    units: float

    @property
    def lengths(self) -> range:
        return range(1, len(self.amounts) + 1)

    @property
    def chain_share(self) -> float | None:
        """The fraction of the chains that `amounts` covers. None while there is no polymer."""
        return float(self.amounts.sum() / self.chains) if self.chains > 0 else None

    @property
    def mass_share(self) -> float | None:
        """The fraction of the polymer's mass that `amounts` covers. None while there is no polymer."""
        return float(self.amounts @ self.lengths / self.units) if self.units > 0 else None


def start_distribution(dynamics: Dynamics, point: Array, inputs: Array, time: float = 0.0) -> ChainLengths:
    """The chains present at `point`, taken to be like those that form there. Exact at a steady state."""
    present, formation, _, per_chain = _kinetics(dynamics, point, inputs, time)
    return _unpack(present * per_chain if present > 0 and formation > 0 else np.zeros_like(per_chain))


def advance_distribution(
    dynamics: Dynamics, before: ChainLengths, point: Array, inputs: Array, start: float, end: float
) -> ChainLengths:
    """The distribution at `end`, along the model's path from `point`, the estimate at `start`."""

    def sample(at: Array, time: float) -> tuple[float, Array]:
        _, formation, washout, per_chain = _kinetics(dynamics, at, inputs, time)
        return washout, formation * per_chain if formation > 0 else np.zeros_like(per_chain)

    # Over a step, what was there is washed out, and what forms meanwhile is summed by Simpson's rule.
    content = np.concatenate(((before.chains, before.units), before.amounts))
    time, (w0, source0) = start, sample(point, start)
    pending = [(end, 0)] if end > start else []
    while pending:
        until, halvings = pending.pop()
        step, halfway = until - time, (time + until) / 2
        middle = dynamics.advance(point[None], inputs, time, halfway)
        last = dynamics.advance(middle, inputs, halfway, until)[0]
        (w1, source1), (w2, source2) = sample(middle[0], halfway), sample(last, until)
        kept = math.exp(-step / 6 * (w0 + 4 * w1 + w2))
        kept_from_halfway = math.exp(-step / 24 * max(0.0, 8 * w1 + 5 * w2 - w0))
        ends, centre = source0 * kept + source2, source1 * kept_from_halfway
        simpson, trapezoid = step / 6 * (ends + 4 * centre), step / 4 * (ends + 2 * centre)
        if halvings < _MOST_HALVINGS and (abs(simpson - trapezoid)[:2] > _TOLERANCE * simpson[:2]).any():
            pending += [(until, halvings + 1), (halfway, halvings + 1)]
        else:
            content = content * kept + simpson
            time, point, w0, source0 = until, last, w2, source2
    return _unpack(content)


def _kinetics(
    dynamics: Dynamics, point: Array, inputs: Array, time: float
) -> tuple[float, float, float, Array]:
    """Chains present, their formation and washout, and what one new chain adds to a `ChainLengths`."""
    if not dynamics.model.distribution:
        raise ModelError(f'model "{dynamics.model.name}" declares no distribution=.')
    with SYMBOLS_LOCK:
        column = dynamics.traced.distribution(point, [*inputs, time]).full().ravel()
    if not np.isfinite(column[:3]).all():
        raise IntegrationError("the distribution's rates are not finite at this state")
    return float(column[0]), float(column[1]), float(column[2]), np.concatenate(((1.0,), column[3:]))


def _unpack(content: Array) -> ChainLengths:
    if not np.isfinite(content).all():
        raise IntegrationError("the chain-length distribution is not finite at this state")
    return ChainLengths(content[2:], float(content[0]), float(content[1]))
