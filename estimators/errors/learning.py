"""Noise levels that are learned while running, and the lab's check on the intervals.

Each drift and each channel's noise has a grid of possible factors, with a log likelihood for each. A score z
is a standard Gaussian if the noise is right. If the source has the share w in its variance, and is really k
times as large, z has the variance 1 + (k^2 - 1) w.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from estimators.checkpoint import storable
from estimators.estimator import Z_95
from estimators.system import System
from estimators.values import Array, Indices, NoiseScales

# Factors on a variance, for standard deviations up to 128 times below and above the configured one.
_GRID = 2.0 ** np.arange(-14, 15)
_LOG_GRID = np.log(_GRID)
# The prior is log-normal, and a factor of four in a drift is one of its standard deviations.
# The noise of a reading is known better, to a factor of two.
_LOG_PRIOR = -((_LOG_GRID / np.log(16)) ** 2) / 2
# A calm period may end, so a drift is not learned below a quarter of the configured one.
_LEAST_DRIFT = 1 / 16
# A score counts for no more than this, so that one step or wild reading is not learned as noise.
_LARGEST_SCORE = 4.0
# Scores of the drifts overlap in time, so each counts as this share of an independent one.
_OVERLAP = 0.5
# Old scores fade as new ones inform: so many are remembered, and no factor is ruled out for good.
_MEMORY, _MOST_EVIDENCE = 40.0, 30.0
# An interval is widened by this logarithm at each miss, and narrows again unless more than this share miss.
_WIDENING_STEP, _MISSES_ALLOWED = 0.2, 0.08


class NoiseLevel(NamedTuple):
    """`factor` is the learned standard deviation over the configured one."""

    kind: Literal["drift", "measurement", "lab"]
    subject: str
    factor: float


@storable("LearnedNoise")
class LearnedNoise(NamedTuple):
    """`drifts` and `readings` have a row of log likelihoods for each unknown and each channel.

    widening  by channel: the factor on an assay's published standard deviation
    """

    drifts: Array
    readings: Array
    scales: NoiseScales
    widening: Array

    @classmethod
    def begin(cls, system: System) -> "LearnedNoise":
        n, m = system.size, len(system.channels)
        return cls(
            np.zeros((n, len(_GRID))),
            np.zeros((m, len(_GRID))),
            NoiseScales(np.ones(n), np.ones(m)),
            np.ones(m),
        )

    def after_drift(self, system: System, d: Array, c: Array, span: float) -> "LearnedNoise":
        """`d` and `c` are the trigger's sums for a step in each unknown, standing for `span` seconds."""
        share = self.scales.drifts * system.drift**2 * (span / 3600) * c
        # A calibration or a constant wanders no faster because a parameter does, which looks the same.
        share[system.estimated :] = 0
        if not share.any():
            return self
        # Of a drift that the filter follows quickly, only the part within its response time shows.
        share /= 1 + 2 * share
        drifts = _updated(self.drifts, self.scales.drifts, d * d / (c + 1e-300), share, _OVERLAP)
        # Small scores show a small drift only if there are online readings, and they scatter as declared.
        online = self.readings[: sum(not channel.lab for channel in system.channels)]
        informative = len(online) and _factors(online + 4 * _LOG_PRIOR).min() > 0.5
        least = np.full(system.size, _LEAST_DRIFT if informative else 1.0)
        # A parameter may be seen through the lab alone, whose few results would prove too much.
        least[system.states :] = least[system.states :] if len(online) == len(system.channels) else 1
        # What moves in bursts is calm most of the time.
        least[system.jumping] = 1
        factors = np.maximum(_factors(drifts + _LOG_PRIOR, system.guessed), least)
        return self._replace(drifts=drifts, scales=self.scales._replace(drifts=factors))

    def after_readings(
        self, channels: Indices, noise: Array, whitener: Array, white: Array
    ) -> "LearnedNoise":
        """`noise` has the variance with which each channel was read.

        It is never learned below the configured one: a smoothed reading scatters little, but is no better.
        """
        precision = np.square(whitener).sum(axis=0)
        squares, share = white.dot(whitener) ** 2 / precision, np.minimum(noise * precision, 1)
        readings, factors = self.readings.copy(), self.scales.readings.copy()
        readings[channels] = _updated(readings[channels], factors[channels], squares, share, 1.0)
        factors[channels] = np.maximum(_factors(readings[channels] + 4 * _LOG_PRIOR), 1)
        return self._replace(readings=readings, scales=self.scales._replace(readings=factors))

    def after_result(self, channel: int, error: float, std: float, noise: float) -> "LearnedNoise":
        """Adaptive conformal prediction (Gibbs and Candès, 2021), in the logarithm of the width.

        `std` is the estimate's before widening, and `noise` the assay's variance.
        """
        widening = self.widening.copy()
        missed = error**2 > Z_95**2 * ((widening[channel] * std) ** 2 + noise)
        widening[channel] = max(
            1.0, widening[channel] * math.exp(_WIDENING_STEP * (missed - _MISSES_ALLOWED))
        )
        return self._replace(widening=widening)

    def levels(self, system: System) -> list[NoiseLevel]:
        drifting = zip(system.unknowns[: system.estimated], self.scales.drifts.tolist(), strict=False)
        read = zip(system.channels, self.scales.readings.tolist(), strict=True)
        return [NoiseLevel("drift", each.subject, factor**0.5) for each, factor in drifting if each.drift] + [
            NoiseLevel("lab" if each.lab else "measurement", each.name, factor**0.5) for each, factor in read
        ]


def _factors(log_posterior: Array, guessed: Array | bool = False) -> Array:
    """The configured level stands while it lies between the posterior's geometric and arithmetic means.

    A level that is only `guessed` gets the arithmetic mean. Wandering that is not yet learned would else be
    put down to the calibrations, which do not forget it.
    """
    weights = np.exp(log_posterior)
    weights /= weights.sum(axis=1, keepdims=True)
    geometric, arithmetic = np.exp(weights.dot(_LOG_GRID)), weights.dot(_GRID)
    factors: Array = np.where(guessed, arithmetic, np.clip(1, geometric, arithmetic))
    return factors


def _updated(log_likelihood: Array, now: Array, squares: Array, share: Array, weight: float) -> Array:
    variance = 1 + (_GRID / now[:, None] - 1) * share[:, None]
    gained = np.minimum(squares, _LARGEST_SCORE**2)[:, None] / variance + np.log(variance)
    updated = log_likelihood * (1 - share[:, None] ** 2 / _MEMORY) - weight / 2 * gained
    bounded: Array = np.maximum(updated - updated.max(axis=1, keepdims=True), -_MOST_EVIDENCE)
    return bounded
