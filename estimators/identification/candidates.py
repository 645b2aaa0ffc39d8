"""Every way in which each tag might act on an assay, with each dead time and lag."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from estimators.delays import LONGEST_DELAY
from estimators.values import Array, Indices

# In usual times between results. Sampling is set by how fast a plant moves, so these suit any plant.
_DEAD_TIMES = 0, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1, 1.25, 1.5, 2, 3
_LAGS = 0, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1, 1.5, 2, 4
# The prior chances of no dead time and of no lag.
_AT_ONCE, _UNLAGGED = 0.4, 0.25
# Over a narrower range than this ratio, a logarithm is as good as a straight line.
# Over a wider one than the second, a tag comes too near zero for it.
WIDE_RANGE, _NEAR_ZERO = 1.5, 10.0
# Nothing is known of a tag's logarithm below this share of its usual low.
_LEAST = 1 / 3


class Tags(NamedTuple):
    """`values` has a row for each frame and a column for each tag, with the last good value held."""

    start: float
    interval: float
    values: Array

    def frames_at(self, times: Array) -> Indices:
        """The first at or after each time."""
        frames = np.ceil((times - self.start) / self.interval - 1e-6).astype(np.intp)
        return frames.clip(0, len(self.values) - 1)


class Response(NamedTuple):
    """A tag's distance from its `usual` value, or the logarithm of their ratio, delayed and lagged.

    `spread` is the size of its ordinary moves. A logarithm is not followed below `least`. Times are seconds.
    """

    tag: int
    logarithm: bool
    usual: float
    spread: float
    delay: float
    lag: float
    least: float


class Candidates(NamedTuple):
    """`columns` has each response at each sample, in its spreads.

    dynamics  for each response, the number of its pair of dead time and lag
    chances   the prior chance of each such pair
    """

    responses: list[Response]
    columns: Array
    dynamics: Indices
    chances: Array


def candidates(tags: Tags, times: Array, power_law: bool) -> Candidates:
    """For samples drawn at `times`. In a `power_law`, a positive tag with a wide range acts by its logarithm.

    That is a rule, as the data can seldom tell the two forms apart, yet they extrapolate differently.
    """
    frames, interval = tags.frames_at(times), tags.interval
    pace = max(usual_spacing(times), 2 * interval)
    delays = sorted(
        {round(each * pace / interval) for each in _DEAD_TIMES if each * pace <= LONGEST_DELAY * interval}
    )
    lags = [float(f"{each * pace / 3600:.2g}") * 3600 for each in _LAGS if not 0 < each * pace < interval / 2]
    responses, columns = [], []
    for tag, values in enumerate(tags.values.T):
        low, usual, high = np.percentile(values[frames], [2, 50, 98]).tolist()
        usual = _rounded(usual, high - low)
        logarithm = power_law and WIDE_RANGE * low < high < _NEAR_ZERO * low
        least = _rounded(_LEAST * low, math.inf)
        moves = np.log(np.maximum(values, least) / usual) if logarithm else values - usual
        spread = (math.log(high / low) if logarithm else high - low) / 4
        for lag in lags if spread else ():
            series = lagged(moves / spread, interval, lag)
            responses += [Response(tag, logarithm, usual, spread, k * interval, lag, least) for k in delays]
            columns += [series[np.maximum(frames - k, 0)] for k in delays]
    pairs = list(itertools.product(_chances(len(lags), _UNLAGGED), _chances(len(delays), _AT_ONCE)))
    table = np.array(columns).reshape(-1, len(times)).T
    return Candidates(responses, table, np.arange(len(responses)) % len(pairs), np.prod(pairs, axis=1))


def usual_spacing(times: Array) -> float:
    return float(np.median(np.diff(np.unique(times))))


def lagged(values: Array, interval: float, lag: float) -> Array:
    """A first-order lag that starts settled. Each value has held over the interval before it."""
    kept = math.exp(-interval / lag) if lag else 0.0
    return np.asarray(lfilter([1 - kept], [1, -kept], values - values[0]) + values[0], float)


def _chances(count: int, first: float) -> list[float]:
    return [first, *[(1 - first) / max(count - 1, 1)] * (count - 1)]


def _rounded(value: float, width: float) -> float:
    """To the digits that matter beside `width`, and beside itself."""
    size = min(width, abs(value))
    return round(value, 1 - math.floor(math.log10(size))) if size else value
