"""Whether readings stray from their predictions as far as the noise settings say they will."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from estimators.methods import Method
from estimators.setup import Channel, Setup
from estimators.tuning.innovations import Passes, Run
from estimators.values import Array

_CHANCE = 0.001  # of a chi-square test's false alarm, on each side
_TOLERABLE_RATIO, _TOLERABLE_CORRELATION = 1.3, 0.2


class Consistency(NamedTuple):
    """The prediction errors of one channel.

    ratio        their size over the expected one: 1 is right, and below 1 the settings are too large
    correlation  between one and the next: 0 is right, and above 0 the filter follows too slowly
    """

    channel: Channel
    readings: int
    ratio: float
    correlation: float

    @property
    def misjudged(self) -> bool:
        """Whether `ratio` is off by enough to matter, and by more than chance."""
        high, low = np.sqrt(chdtri(self.readings, [_CHANCE, 1 - _CHANCE]) / self.readings)
        return not min(low, 1 / _TOLERABLE_RATIO) < self.ratio < max(high, _TOLERABLE_RATIO)

    @property
    def correlated(self) -> bool:
        return abs(self.correlation) > max(_TOLERABLE_CORRELATION, 3 / math.sqrt(self.readings))


def consistency(
    setup: Setup, method: Method, runs: Sequence[Run], after: float = -math.inf
) -> tuple[list[Consistency], int]:
    """For each channel that has readings later than `after`; and how often the filter failed."""
    innovations = Passes(setup, method, runs)(setup)
    later = np.array([frame.time > after for run in runs for frame in run.frames])
    z, results = innovations.z, []
    for column, channel in enumerate(setup.channels):
        cells = np.zeros_like(innovations.used)
        cells[:, column] = innovations.used[:, column] & later
        if count := int(cells.sum()):
            errors = _without_spikes(z[cells])
            power = float(errors @ errors)
            correlation = float(errors[1:] @ errors[:-1]) / power if power else 0.0
            results.append(Consistency(channel, count, math.sqrt(power / count), correlation))
    return results, innovations.failures


def _without_spikes(errors: Array) -> Array:
    limit = 3 * np.quantile(np.abs(errors), 0.9)
    return np.clip(errors, -limit, limit) if limit else errors
