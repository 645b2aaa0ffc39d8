"""Judges the noise settings by the innovations: each reading minus its prediction, in predicted spreads.

With the right settings they have mean 0 and root mean square 1, and each is independent of the last.
Their size tells whether `std` and `drift` are too large or too small together. Their correlation tells
which of the two is out: a filter that lags errs the same way twice, and one that chases noise errs back.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from estimators import Evidence
from estimators.estimator import Z_95
from estimators.values import Array
from service.config.plan import SensorPlan
from service.thinning import VALUE, Series, Thinner

Verdict = Literal[
    "too_few",
    "consistent",
    "offset",
    "outliers",
    "std_too_small",
    "std_too_large",
    "drift_too_small",
    "drift_too_large",
]

_FRAMES_AT_ONCE = 1024
_FEWEST_READINGS = 30
# A finding must be beyond chance, by three standard errors, and also large enough to matter.
_SIGMAS, _SIZE_FACTOR, _CORRELATION, _OFFSET = 3.0, 1.25, 0.2, 0.5
# Innovations are clipped to this, so that one wild reading cannot decide the verdict.
_LARGEST = 100.0


class InnovationCheck(NamedTuple):
    """`autocorrelation` is between neighbours, and `beyond_95` the share outside the 95 % interval."""

    readings: int
    mean: float
    rms: float
    autocorrelation: float
    beyond_95: float
    verdict: Verdict
    advice: str


class InnovationChecks:
    """Keeps running sums, so its memory does not grow. `thinner` is given the innovations, for a chart."""

    def __init__(self, plan: SensorPlan, thinner: Thinner) -> None:
        self._names = list(plan.measurements)
        self._thinner = thinner
        self._times: list[float] = []
        self._waiting: list[Evidence] = []
        self._sums = np.zeros((len(self._names), 6))
        self._last = np.zeros(len(self._names))

    def add(self, evidence: Evidence | None, time: float) -> None:
        if evidence is not None:
            self._times.append(time)
            self._waiting.append(evidence)
            if len(self._waiting) == _FRAMES_AT_ONCE:
                self._sum_up()

    def results(self) -> dict[str, InnovationCheck]:
        """By online measurement, for those that were ever used."""
        self._sum_up()
        return {
            n: _check(n, *sums) for n, sums in zip(self._names, self._sums.tolist(), strict=True) if sums[0]
        }

    def _sum_up(self) -> None:
        waiting, times, self._waiting, self._times = self._waiting, self._times, [], []
        if not waiting:
            return
        frames = np.repeat(range(len(waiting)), [len(evidence.channels) for evidence in waiting])
        channels = np.concatenate([evidence.channels for evidence in waiting])
        numbers = np.full((len(waiting), 4, len(self._names)), math.nan)
        with np.errstate(all="ignore"):
            spreads = np.sqrt(np.concatenate([evidence.covariance.diagonal() for evidence in waiting]))
            scaled: Array = np.concatenate([evidence.innovation for evidence in waiting]) / spreads
        for channel in range(len(self._names)):
            own = (channels == channel) & np.isfinite(scaled)
            z = numbers[frames[own], VALUE, channel] = scaled[own].clip(-_LARGEST, _LARGEST)
            if len(z):
                neighbours = self._last[channel] * z[0] + z[1:].dot(z[:-1])
                beyond, ordinary = (np.abs(z) > Z_95).sum(), np.minimum(z * z, 9).sum()
                self._sums[channel] += len(z), z.sum(), z.dot(z), neighbours, beyond, ordinary
                self._last[channel] = z[-1]
        self._thinner.add(Series(np.array(times), np.zeros(len(times), np.intp), numbers))


def _check(
    name: str, count: float, total: float, squares: float, neighbours: float, beyond: float, ordinary: float
) -> InnovationCheck:
    """From sums over the innovations. `ordinary` is that of their squares, each clipped to 3 squared."""
    mean, rms = total / count, math.sqrt(squares / count)
    variance = rms**2 - mean**2
    correlation = max(-1.0, min(1.0, (neighbours / count - mean**2) / variance)) if variance > 0 else 0.0
    verdict = _verdict(count, mean, rms, correlation, math.sqrt(ordinary / count))
    advice = _advice(verdict, name, mean, rms)
    return InnovationCheck(int(count), mean, rms, correlation, beyond / count, verdict, advice)


def _verdict(count: float, mean: float, rms: float, correlation: float, ordinary_rms: float) -> Verdict:
    if count < _FEWEST_READINGS:
        return "too_few"
    chance = _SIGMAS / math.sqrt(count)
    factor = max(_SIZE_FACTOR, math.exp(chance / math.sqrt(2)))
    wide, narrow = rms > factor, rms < 1 / factor
    if wide and ordinary_rms < _SIZE_FACTOR:
        return "outliers"
    if abs(mean) > max(_OFFSET, chance) * rms and not narrow:
        return "offset"
    if correlation > max(_CORRELATION, chance):
        return "std_too_large" if narrow else "drift_too_small"
    if correlation < -max(_CORRELATION, chance):
        return "std_too_small" if wide else "drift_too_large"
    return "std_too_small" if wide else "std_too_large" if narrow else "consistent"


def _advice(verdict: Verdict, name: str, mean: float, rms: float) -> str:
    match verdict:
        case "too_few":
            return f"There are too few readings to judge; it takes {_FEWEST_READINGS}."
        case "consistent":
            return "The readings scatter as the settings say."
        case "outliers":
            return (
                "Most readings scatter as the settings say, but a few lie far off. Look for spikes, "
                "a fault or a poor initial value before you change a setting."
            )
        case "offset":
            return (
                f"{name} reads {'above' if mean > 0 else 'below'} its prediction most of the time, so the "
                "model or the instrument is off. Check its unit and calibration, estimate a parameter that "
                "acts on it, or raise the drift."
            )
        case "std_too_small":
            return (
                f"The readings scatter {rms:.2g} times as widely as the settings say, so the bands are too "
                f"narrow. Raise the std of the measurement {name} by about that factor."
            )
        case "std_too_large":
            return (
                f"The readings scatter only {rms:.2g} times as widely as the settings say, so they count "
                f"for too little. Lower the std of the measurement {name} to about that share."
            )
        case "drift_too_small":
            return (
                f"The estimate lags behind {name}: the model is trusted too much. Raise the drift of the "
                "states or parameters that act on it. Filtered or interpolated readings do this too."
            )
        case "drift_too_large":
            return (
                f"The estimate chases the noise of {name}: the model is trusted too little. Lower the drift "
                "of the states or parameters that act on it."
            )
