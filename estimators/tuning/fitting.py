"""Fits the settings that the data determine, and leaves the others as they were given."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.estimator import Z_95
from estimators.methods import Method
from estimators.setup import Setup
from estimators.tuning.innovations import Innovations, Mask, Passes, Run
from estimators.tuning.knobs import Constant, Knob, Noise, setup_at, with_accuracies
from estimators.tuning.search import NO_INFORMATION, Search
from estimators.tuning.sensitivities import noise_sensitivities
from estimators.values import Array, StepError

_OUTLIER, _MOST_OUTLIERS = 5.0, 0.02
# A noise is vague if its 95 % interval spans more than this factor each way, and a constant if less than
# this share of its certainty comes from the data.
_VAGUE_FACTOR, _VAGUE_SHARE = 4.0, 0.5
# Losses of log likelihood: one that rejects a given value at 95 %, and one too large to refit the rest for.
_REFUTED, _HOPELESS = Z_95**2 / 2, 20.0
# White noise changes direction at two readings in three, and a random walk at every other.
_SMOOTH_TURNS = 0.4


@dataclass(frozen=True)
class Fit:
    """The arrays follow `knobs`: the constants, then those noises that have an effect on some reading.

    setup         with the `values`, and with the `stds` of fitted fixed constants as their accuracies
    low, high     the 95 % interval, from the curvature at the optimum
    stds          the standard deviations of the `values`, in their units
    data_share    the share of each knob's certainty that comes from the data, and not from its prior
    vague         the knobs that the data do not pin down
    undetermined  those of them whose given value fits the data too. They keep that value.
    smoothed      the noises that were not fitted, since their readings show none
    outliers      the readings that were left out, by channel
    """

    setup: Setup
    knobs: tuple[Knob, ...]
    values: Array
    stds: Array
    low: Array
    high: Array
    correlation: Array
    data_share: Array
    vague: Mask
    undetermined: Mask
    smoothed: tuple[Noise, ...]
    outliers: tuple[int, ...]
    passes: int
    converged: bool


def fit(
    setup: Setup,
    method: Method,
    runs: Sequence[Run],
    constants: Sequence[Constant] = (),
    noises: Sequence[Noise] = (),
    on_progress: Callable[[float], None] = lambda share: None,
    lab_only: bool = False,
) -> Fit:
    """The most probable `constants` and `noises`. Raises StepError if the filter can use no reading.

    The filter is that of `method` if it is the EKF or UKF, and else the UKF.
    `lab_only` maximises the likelihood of the lab results given the online readings. Thousands of those
    would otherwise outvote the lab, which matters where the model does not describe them well.
    """
    passes, exact = Passes(setup, method, runs, lab_only), _without_accuracies(setup, constants)
    innovations = passes(exact)
    if not innovations.used.any():
        raise StepError("the filter could not use a single reading")
    knobs: tuple[Knob, ...] = (*constants, *_effective(noises, innovations))
    search = Search(exact, passes, knobs, np.zeros(len(knobs)), innovations, on_progress)
    converged, outliers = _optimise(search) if knobs else (True, np.zeros_like(innovations.used))

    covariance = search.covariance()
    at, std = search.at.copy(), np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(std, std)
    data_share = np.clip((covariance @ search.information).diagonal(), 0, 1)
    vague = np.where(
        search.noise,
        Z_95 * std > math.log(_VAGUE_FACTOR),
        (data_share < _VAGUE_SHARE) | (Z_95 * std > search.high - search.low),
    )
    # A smoothed reading's noise fits as nearly zero. The sensor would then take its errors for the plant's.
    lowered = itertools.compress(knobs, vague & (at < 0))
    if smoothed := [knob for knob in lowered if isinstance(knob, Noise) and _is_smooth(setup, runs, knob)]:
        others = [noise for noise in noises if noise not in smoothed]
        again = fit(setup, method, runs, constants, others, on_progress, lab_only)
        return replace(again, smoothed=(*smoothed, *again.smoothed), passes=passes.count + again.passes)
    undetermined, start = _reset_undetermined(
        search, [i for i in np.argsort(data_share).tolist() if vague[i]]
    )
    free = tuple(knob for knob, left in zip(knobs, undetermined.tolist(), strict=True) if not left)
    if free and undetermined.any():
        # The others must suit the values that are kept.
        exact, start = _without_accuracies(setup, free), start[~undetermined]
        rest = Search(exact, passes, free, start, passes(setup_at(exact, free, start)), on_progress)
        rest.iterations = search.iterations
        converged = rest.resume()
        at[~undetermined], std[~undetermined] = rest.at, np.sqrt(rest.covariance().diagonal())

    values = _values(search, np.where(undetermined, 0.0, at))
    # The curvature overstates a vague noise's interval, which must end at a given value that does not fit.
    refuted = search.noise & vague & ~undetermined
    ends = (
        _values(search, np.maximum(at - Z_95 * std, np.where(refuted & (at > 0), 0, -math.inf))),
        _values(search, np.minimum(at + Z_95 * std, np.where(refuted & (at < 0), 0, math.inf))),
    )
    stds = std * [
        knob.unit(setup) if isinstance(knob, Constant) and not knob.relative else abs(value)
        for knob, value in zip(knobs, values.tolist(), strict=True)
    ]
    remaining = dict(zip(free, stds[~undetermined].tolist(), strict=True))
    return Fit(
        setup=with_accuracies(setup_at(setup, free, at[~undetermined]), remaining),
        knobs=knobs,
        values=values,
        stds=stds,
        low=np.minimum(*ends),
        high=np.maximum(*ends),
        correlation=correlation,
        data_share=data_share,
        vague=vague,
        undetermined=undetermined,
        smoothed=(),
        outliers=tuple(outliers.sum(axis=0).tolist()),
        passes=passes.count,
        converged=converged,
    )


def _without_accuracies(setup: Setup, knobs: Sequence[Knob]) -> Setup:
    """The filter must take a constant that is being fitted as exact, or its uncertainty would count twice."""
    return with_accuracies(setup, dict.fromkeys(knobs, 0.0))


def _effective(noises: Sequence[Noise], innovations: Innovations) -> list[Noise]:
    """Those that have an effect on some reading."""
    running = [noise for noise in noises if noise.kind != "start"]
    effects = (noise_sensitivities(innovations, running)[1] ** 2).sum(axis=0) if running else []
    idle = {noise for noise, effect in zip(running, effects, strict=True) if effect < NO_INFORMATION**2}
    return [noise for noise in noises if noise not in idle]


def _is_smooth(setup: Setup, runs: Sequence[Run], noise: Noise) -> bool:
    """Whether this is the noise of an online reading that seldom changes direction, as a filtered one."""
    if noise.kind != "measurement":
        return False
    channel = noise.channel(setup)
    series = [np.array([frame.readings[channel] for frame in run.frames]) for run in runs]
    changes = np.concatenate([np.diff(each[np.isfinite(each)]) for each in series])
    turns = np.diff(np.sign(changes[changes != 0])) != 0
    return bool(turns.sum() < _SMOOTH_TURNS * len(turns))


def _optimise(search: Search) -> tuple[bool, Mask]:
    """Gives whether the search converged, and the readings that it left out as outliers."""
    search.rescale()
    converged = search.descend()
    # A spike is costly however it is weighted, since the filter follows it for a while.
    far = np.abs(search.innovations.z) > _OUTLIER
    if not 0 < far.sum() <= _MOST_OUTLIERS * search.innovations.used.sum():
        return converged, np.zeros_like(far)
    search.passes.drop(far)
    search.innovations = search.evaluate(search.at)
    return search.resume(), far


def _reset_undetermined(search: Search, candidates: Sequence[int]) -> tuple[Mask, Array]:
    """Which of these knobs can return to their given values, and the coordinates once they have.

    Each in turn is put to a likelihood-ratio test at 95 %, with the others of its kind adjusted to suit.
    """
    at, used = search.at, search.innovations.used
    cost, covariance = search.innovations.cost(used), search.covariance()
    back = np.zeros(len(at), bool)
    for i in candidates:
        regression = covariance[i] / covariance[i, i]
        follow = ~back & ~search.noise & ~search.noise[i]
        trial = np.clip(at - follow * regression * at[i], search.low, search.high)
        trial[i] = 0.0
        innovations, others = search.evaluate(trial), search.noise & ~back & (np.arange(len(at)) != i)
        if search.noise[i] and others.any() and cost + _REFUTED <= innovations.cost(used) < cost + _HOPELESS:
            trial, innovations = _refitted(search, trial, innovations, others)
        if (trial_cost := innovations.cost(used)) < cost + _REFUTED:
            at, cost, back[i] = trial, trial_cost, True
            covariance = covariance - np.outer(regression, covariance[i])
    return back, at


def _refitted(search: Search, at: Array, innovations: Innovations, free: Mask) -> tuple[Array, Innovations]:
    """`at` with the `free` knobs optimised again. A linear adjustment is too crude for noise settings."""
    setup = setup_at(search.setup, search.knobs, np.where(free, 0.0, at))
    inner = Search(setup, search.passes, tuple(itertools.compress(search.knobs, free)), at[free], innovations)
    inner.iterations = search.iterations
    inner.resume()
    best = at.copy()
    best[free] = inner.at
    return best, inner.innovations


def _values(search: Search, at: Array) -> Array:
    within = np.clip(at, search.low, search.high).tolist()
    return np.array([knob.value(search.setup, x) for knob, x in zip(search.knobs, within, strict=True)])
