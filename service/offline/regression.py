"""What plants use today, as a baseline: ridge regression on lagged tags, with a filtered bias from the lab.

It never sees a result before the sensor could. It is fitted again whenever the results have grown by a
quarter, and each time its settings are chosen on the last third of them.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from estimators import Frame
from estimators.values import Array, Indices
from service.config.plan import SensorPlan
from service.sensing.entries import LabResult

# As multiples of the usual time between results. Each pair of a dead time and a lag is one design.
_DEAD_TIMES, _LAGS = np.array([0, 0.25, 0.6, 1.2]), np.array([0, 0.25, 0.5, 1])
_RIDGES, _BIAS_GAINS = (0.1, 3, 30), (0.1, 0.3, 0.5, 0.7, 1)
_FEWEST_RESULTS, _MOST_RESULTS, _GROWTH = 9, 1000, 1.25
# A tag further out than this many of its standard deviations is cut there.
_FURTHEST = 12


class Results(NamedTuple):
    """One assay's results, in the order of the times at which they became `known`."""

    sampled_at: Array
    known: Array
    values: Array

    @classmethod
    def of(cls, lab: Sequence[LabResult], assay: str) -> "Results":
        rows = sorted(
            (max(each.reported_at, each.sampled_at + 1e-3), each.sampled_at, each.values[assay])
            for each in lab
            if assay in each.values and assay not in each.below
        )
        known, sampled_at, values = np.array(rows).reshape(-1, 3).T
        return cls(sampled_at, known, values)


class LaggedTags:
    """A run's tags under each design, which is a first-order lag and a dead time.

    Give it the values in order of time. It keeps them only at `times` and at the results' `sampled_at`.
    """

    def __init__(self, times: Array, sampled_at: Array, plan: SensorPlan | None = None) -> None:
        """Only `add_frame` needs the `plan`."""
        self._plan = plan
        self._times = np.unique(np.concatenate((times, sampled_at)))
        spacing = np.median(np.diff(drawn)) if len(drawn := np.unique(sampled_at)) > 1 else 0.0
        self._lags = np.maximum(_LAGS * spacing, 1e-9)[:, None]
        self._wanted = (self._times[:, None] - _DEAD_TIMES * spacing).ravel()
        self._waiting: list[int] = np.argsort(-self._wanted).tolist()
        self._kept = self._state = np.empty((0, 0))
        self._now, self._batch_began = -math.inf, math.inf

    def add_frame(self, frame: Frame) -> None:
        """All that the sensor reads online, and the age of the batch."""
        assert self._plan
        self._batch_began = min(frame.time, self._batch_began) if frame.running else math.inf
        age = [max(frame.time - self._batch_began, 0)] * bool(self._plan.batch)
        values = np.concatenate((frame.inputs, frame.readings[: len(self._plan.measurements)], age))
        self.add(frame.time, values if frame.running else values * math.nan)

    def add(self, time: float, values: Array) -> None:
        """A value that is NaN holds the last."""
        if self._now == -math.inf:
            self._state = np.tile(values, (len(_LAGS), 1))
            self._kept = np.empty((len(self._wanted), *self._state.shape))
        self._keep(time - 1e-3)
        values = np.where(np.isnan(values), self._state[0], values)
        moved = values + np.exp((self._now - time) / self._lags) * (self._state - values)
        self._state, self._now = np.where(np.isnan(moved), values, moved), time

    def at(self, times: Array) -> Array:
        """Shape (times, designs, tags). Call it once all values are in."""
        self._keep(math.inf)
        designs = self._kept.reshape(len(self._times), len(_DEAD_TIMES) * len(_LAGS), self._state.shape[1])
        return designs[self._times.searchsorted(times)]

    def _keep(self, before: float) -> None:
        while self._waiting and self._wanted[self._waiting[-1]] < before:
            self._kept[self._waiting.pop()] = self._state


def forecast(X: Array, y: Array, seen: Indices, asked: Array, asked_seen: Indices) -> Array:
    """The regression's forecast for each row of `asked`.

    It is NaN where no result was known yet, and the last result where too few were.

    Args:
        X: The lagged tags at each result's sampling time, shape (results, designs, tags).
        y: The results, in the order in which they became known.
        seen: For each result, how many were known at its sampling time.
        asked: The lagged tags at the times to forecast, shape (times, designs, tags).
        asked_seen: For each of those times, how many results were known.
    """
    y = _screened(y)
    answers, count = np.append(math.nan, y)[asked_seen], _FEWEST_RESULTS
    while count <= asked_seen.max(initial=0) and X.shape[2]:
        following, first = math.ceil(_GROWTH * count), max(0, count - _MOST_RESULTS)
        if (due := (count <= asked_seen) & (asked_seen < following)).any():
            span = slice(first, following)
            scaled, scaled_asked = _scaled(X[first:count, 0], X[span], asked[due])
            known = np.maximum(seen[span] - first, 0), asked_seen[due] - first
            answers[due] = _refitted(scaled, y[span], count - first, scaled_asked, *known)
        count = following
    return answers


def counts_known(results: Results, times: Array) -> Indices:
    return results.known.searchsorted(times, "right")


def forecast_at(tags: LaggedTags, results: Results, times: Array) -> Array:
    """`forecast` at `times`, where the tags and the results are all of one run."""
    own = tags.at(results.sampled_at), results.values, counts_known(results, results.sampled_at)
    return forecast(*own, tags.at(times), counts_known(results, times))


def _screened(values: Array) -> Array:
    """A result far outside the range of the earlier ones is taken for a mistake, and the last one holds."""
    screened = values.copy()
    for k in range(_FEWEST_RESULTS, len(values)):
        low, high = np.percentile(values[max(0, k - 200) : k], [5, 95], method="nearest")
        if not low - 3 * (high - low) <= values[k] <= high + 3 * (high - low) and high > low:
            screened[k] = screened[k - 1]
    return screened


def _scaled(fitted: Array, *tables: Array) -> list[Array]:
    """Each of `tables`, centred and scaled by the percentiles of the tags in `fitted`."""
    known = np.where(np.isnan(fitted).all(axis=0), 0.0, fitted)
    low, middle, high = np.nanpercentile(known, [2, 50, 98], axis=0)
    spread = np.where(high - low > 1e-9 * np.abs(middle), (high - low) / 4, math.inf)
    return [np.nan_to_num((each - middle) / spread).clip(-_FURTHEST, _FURTHEST) for each in tables]


def _refitted(X: Array, values: Array, count: int, asked: Array, seen: Indices, asked_seen: Indices) -> Array:
    """Fitted to the first `count` results. The later ones only move the bias."""
    cut, tried = 2 * count // 3, []
    for logarithm in (False, True)[: 1 + bool(values[:count].min() > 0)]:
        y = _transformed(values, logarithm)[:count]
        for settings, weights in _fits(X[:cut], y[:cut]):
            explained = np.einsum("ndt,dt->dn", X[:count], weights)
            for gain in _BIAS_GAINS:
                made = (explained + _bias(y - explained, gain)[:, seen[:count]])[:, cut:]
                errors = np.abs(_restored(made, logarithm) - values[cut:count]).mean(axis=1)
                tried.append((errors.min(), int(errors.argmin()), logarithm, settings, gain))
    _, design, logarithm, settings, gain = min(tried)
    y = _transformed(values, logarithm)
    (weights,) = dict(_fits(X[:count, [design]], y[:count]))[settings]
    bias = _bias((y - X[:, design] @ weights)[None], gain)[0]
    return _restored(asked[:, design] @ weights + bias[asked_seen], logarithm)


def _fits(X: Array, y: Array) -> Iterator[tuple[tuple[bool, float], Array]]:
    """Each design's weights, from the levels or from the changes, for each ridge."""
    for levels, ridge in itertools.product((True, False), _RIDGES):
        A, b = (X - X.mean(axis=0), y - y.mean()) if levels else (np.diff(X, axis=0), np.diff(y))
        A = A.transpose(1, 2, 0)
        information = A @ A.transpose(0, 2, 1) + ridge * np.eye(X.shape[2])
        yield (levels, ridge), np.linalg.solve(information, (A @ b)[..., None])[..., 0]


def _bias(errors: Array, gain: float) -> Array:
    """The filtered bias before any result, after one, and so on. Both arrays have a row for each design."""
    filtered = lfilter([gain], [1, gain - 1], errors - errors[:, :1]) + errors[:, :1]
    return np.column_stack((errors[:, 0], filtered))


def _transformed(values: Array, logarithm: bool) -> Array:
    return np.log(np.where(values > 0, values, values[0])) if logarithm else values


def _restored(values: Array, logarithm: bool) -> Array:
    return np.exp(np.minimum(values, 300)) if logarithm else values
