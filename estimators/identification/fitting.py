"""Finds an assay's responses and residuals, for the assay itself or its logarithm."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.identification.candidates import (
    WIDE_RANGE,
    Response,
    Tags,
    candidates,
    usual_spacing,
)
from estimators.identification.residuals import ResidualModel
from estimators.identification.selection import GibbsSampler, project
from estimators.values import Array

FEWEST_RESULTS = 15
# The residuals are fitted again after each round of sweeps. The first rounds only settle the sampler.
_ROUNDS, _SETTLING_ROUNDS, _SWEEPS = 7, 2, 25
# In log likelihood. A logarithm extrapolates wildly, so it must be clearly better.
_LOGARITHM_GAIN = 2.0
# In spreads. Larger values are blunders anyway, and would spoil the arithmetic.
_FURTHEST = 1e3
_GAIN_SIZE = 0.5  # the prior standard deviation of a chosen gain, in the last fit


class Term(NamedTuple):
    response: Response
    gain: float
    std: float


class Identified(NamedTuple):
    """The assay, or its `logarithm`, is `level` plus the terms. The sizes here are in that quantity's unit.

    spread       the size of the assay's ordinary moves
    level_std    how far the level has been from its usual value
    level_drift  the standard deviation of the level's change in one hour
    gain_drift   that of each gain's change in one hour, as a share of the gain
    upset        that of what else the tags miss, which fades over `memory` seconds
    noise        that of one result
    blunders     which results fit neither the tags nor their neighbours
    """

    logarithm: bool
    terms: list[Term]
    spread: float
    level: float
    level_std: float
    level_drift: float
    gain_drift: float
    upset: float
    memory: float
    noise: float
    blunders: NDArray[np.bool_]


def identify(tags: Tags, times: Array, values: Array) -> Identified:
    """From an assay's `values` in order of their sampling `times`, in seconds. Some times must differ."""
    plain, likelihood = _fit(tags, times, values, False)
    low, high = np.percentile(values, [5, 95])
    if not (low > 0 and high > WIDE_RANGE * low):
        return plain
    positive = np.where(values > 0, values, 1e-6 * low)
    logarithmic, other = _fit(tags, times, np.log(positive), True)
    # The two densities are compared in the assay's own unit.
    return logarithmic if other - np.log(positive).sum() > likelihood + _LOGARITHM_GAIN else plain


def _fit(tags: Tags, times: Array, values: Array, logarithm: bool) -> tuple[Identified, float]:
    """Also gives the log likelihood of the `values`."""
    offered = candidates(tags, times, logarithm)
    low, middle, high = np.percentile(values, [5, 50, 95]).tolist()
    spread, spacing = (high - low) / 3.3 or float(values.std()), usual_spacing(times)
    y = np.clip((values - middle) / spread, -_FURTHEST, _FURTHEST)
    model, sampler, gains = ResidualModel(times / spacing, y), GibbsSampler(offered), []
    likelihoods = [model.fit(sampler.columns)]
    for _ in range(_ROUNDS):
        gains.append(sampler.run(*model.whitened(offered.columns), _SWEEPS))
        model.set_explained(offered.columns @ gains[-1])
        likelihoods.append(model.fit(sampler.columns))
    average = np.mean(gains[_SETTLING_ROUNDS:], axis=0)
    chosen, weights, stds = project(model.whitened(offered.columns)[0], average)
    explained = offered.columns[:, chosen] @ weights
    model.set_explained(explained)
    model.set_terms(offered.columns[:, chosen] * np.hypot(weights, stds))
    model.fit(offered.columns[:, chosen] * _GAIN_SIZE)
    found, levels = model.residuals, (y - explained)[model.blunder_variances == 0]
    terms = [
        Term(response, gain * spread / response.spread, std * spread / response.spread)
        for response, gain, std in zip(
            (offered.responses[i] for i in chosen), weights.tolist(), stds.tolist(), strict=True
        )
    ]
    identified = Identified(
        logarithm=logarithm,
        terms=sorted(terms, key=lambda term: -abs(term.gain) * term.response.spread),
        spread=spread,
        level=middle + spread * float(np.median(levels)),
        level_std=spread
        * math.hypot(levels.std(), found.level_drift * math.sqrt((times[-1] - times[0]) / spacing)),
        level_drift=spread * found.level_drift * math.sqrt(3600 / spacing),
        gain_drift=found.gain_drift * math.sqrt(3600 / spacing),
        upset=spread * found.upset,
        memory=found.memory * spacing,
        noise=spread * found.noise,
        blunders=model.blunder_variances > 0,
    )
    return identified, float(np.mean(likelihoods[1 + _SETTLING_ROUNDS :])) - len(y) * math.log(spread)
