"""Each time's estimate given the later data too (Rauch, Tung and Striebel, 1965), and means over time.

The frames are run again, and every belief carries a trail of links back in time. So each explanation is
smoothed along its own past, with the readings that it set aside and the steps that it assumed.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from estimators.algebra import nonnegative_root, regression
from estimators.assays import LabSample
from estimators.estimator import Z_95
from estimators.filters.gaussian import GaussianFilter
from estimators.hypotheses.settings import SETTINGS
from estimators.tracker import Track, Tracker
from estimators.values import Array, Belief, Estimate, Evidence, Frame

Steps = Iterable[tuple[Frame, Sequence[LabSample]]]

# Shares of a variance and of a scale. They keep a state with no drift from making the prediction singular.
_JITTER, _LEAST_STD = 1e-11, 1e-8


class _Link(NamedTuple):
    """Given the unknowns x of the next link, those at `time` are N(mean + gain (x - predicted), rest)."""

    time: float
    mean: Array
    gain: Array
    predicted: Array
    rest: Array
    earlier: "_Link | None"


class _Trail(NamedTuple):
    """`last` leads to the belief `reached`. Beliefs with another `origin` have another start."""

    origin: object
    last: _Link | None
    reached: Belief


class Smoothed(NamedTuple):
    """One time's estimate, and what a mean over time needs of it.

    slopes      of the published quantities by the unknowns; `covariance` is that between the two
    gain        the smoother's, from the next time's unknowns to these; None at the end of a run
    """

    estimate: Estimate
    inputs: Array
    slopes: Array
    covariance: Array
    gain: Array | None


def can_smooth(tracker: Tracker) -> bool:
    return tracker.method.kind.smooths


def smooth(
    tracker: Tracker, start: Track | None, steps: Steps, wanted: Callable[[float], bool]
) -> Iterator[Smoothed]:
    """At the `wanted` frames, in order of time. Memory grows with their number alone.

    `start` is the track before the first of the `steps`. It uses a tracker of its own.
    """
    frames: dict[float, Frame] = {}
    tracker = tracker.twin(replace(tracker.method, kind=_recording(tracker.method.kind, frames)))
    before, track = None, start
    for frame, samples in steps:
        track = tracker.advance(track, frame, samples)
        if before and _origin(track) is not _origin(before):
            yield from _backwards(tracker, before, frames)
            frames.clear()
        if track.belief and track.belief.time == frame.time and wanted(frame.time):
            frames[frame.time] = tracker.acting(track, frame)
        before = track
    if before:
        yield from _backwards(tracker, before, frames)


def _origin(track: Track) -> object:
    trail = track.belief and track.belief.memory.get("trail")
    return trail and trail.origin


def _recording(kind: Any, frames: dict[float, Frame]) -> Any:
    """The estimator that keeps a link for each time in `frames`, and folds all others into these."""

    def trail_of(belief: Belief) -> _Trail:
        return belief.memory.get("trail") or _Trail(None, None, belief)

    def carrying(belief: Belief, origin: object, last: _Link | None) -> Belief:
        return belief._replace(memory={**belief.memory, "trail": _Trail(origin, last, Belief(*belief[:3]))})

    class Recording(kind):  # type: ignore[misc]
        def step(self: GaussianFilter, belief: Belief, frame: Frame) -> tuple[Belief, Evidence]:
            (origin, last, _), (after, evidence) = trail_of(belief), kind.step(self, belief, frame)
            if frame.time > belief.time and (last or belief.time in frames):
                link = _link(belief, *self.predict(belief, frame), self.system.scale, last)
                last = link if belief.time in frames else _folded(link)
            return carrying(after, origin, last), evidence

        def begin(self: GaussianFilter, prior: Belief) -> Belief:
            """A belief that is moved, by a step or by a merger, has in effect been disturbed."""
            if "trail" not in prior.memory:
                return carrying(kind.begin(self, prior), object(), None)
            origin, last, was = trail_of(prior)
            if last:
                root = nonnegative_root(prior.covariance - was.covariance, prior.covariance)
                moved = prior._replace(covariance=was.covariance + root.dot(root.T))
                last = _folded(_link(was, moved, np.eye(len(root)), self.system.scale, last))
            return carrying(kind.begin(self, prior), origin, last)

    return Recording


def _link(belief: Belief, prior: Belief, A: Array, scale: Array, earlier: _Link | None) -> _Link:
    P = prior.covariance + np.diag(_JITTER * prior.covariance.diagonal() + (_LEAST_STD * scale) ** 2)
    cross = A.dot(belief.covariance)
    G = regression(P, cross, scale)
    return _Link(belief.time, belief.mean, G, prior.mean, belief.covariance - G.dot(cross), earlier)


def _folded(link: _Link) -> _Link:
    """The link before it, reaching on to where this one does."""
    assert link.earlier
    time, mean, G, predicted, rest, earlier = link.earlier
    mean, rest = mean + G.dot(link.mean - predicted), rest + G.dot(link.rest).dot(G.T)
    return _Link(time, mean, G.dot(link.gain), link.predicted, rest, earlier)


def _beliefs(end: Belief) -> Iterator[tuple[Belief, Array | None]]:
    """From the last to the first, each with the gain from the one before it in this order."""
    trail: _Trail | None = end.memory.get("trail")
    link, (_, mean, P, _) = trail and trail.last, end
    yield Belief(end.time, mean, P), None
    while link:
        mean = link.mean + link.gain.dot(mean - link.predicted)
        P = link.rest + link.gain.dot(P).dot(link.gain.T)
        yield Belief(link.time, mean, (P + P.T) / 2), link.gain
        link = link.earlier


def _backwards(tracker: Tracker, end: Track, frames: dict[float, Frame]) -> Iterator[Smoothed]:
    if not (end.detector and frames):
        return iter(())
    system = tracker.estimator(end.run).system
    detector = tracker.detector(end.run)
    state = end.detector.copy()
    plausible = [each for each in state.explanations if each.weight >= SETTINGS.plausible]
    found: list[Smoothed] = []
    for together in zip(*(_beliefs(each.belief) for each in plausible), strict=True):
        leading, gain = together[0]
        if frame := frames.get(leading.time):
            beliefs = (belief._replace(mean=system.clip(belief.mean)) for belief, _ in together)
            state.explanations = tuple(e._replace(belief=b) for e, b in zip(plausible, beliefs, strict=True))
            slopes = system.published_slopes(system.clip(leading.mean), frame)
            estimate, covariance = detector.report(state, frame), slopes.dot(leading.covariance)
            found.append(Smoothed(estimate, frame.inputs, slopes, covariance, gain if found else None))
    return reversed(found)


def weighted_mean(points: Sequence[Smoothed], weights: Array, bounds: tuple[Array, Array]) -> Estimate:
    """Its spread allows for the correlation of the errors in time. Across a fresh start that is taken as 1.

    A quantity's mean is over the times at which it is defined.
    """
    values, stds = (np.array([each.estimate[part] for each in points]) for part in (1, 2))
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = weights[:, None] * np.isfinite(values)
        shares /= shares.sum(axis=0)
    value, std = (shares * np.nan_to_num(values)).sum(axis=0), np.zeros(values.shape[1])
    ends = [0, *(i + 1 for i, each in enumerate(points) if each.gain is None)]
    for first, after in itertools.pairwise(ends):
        std += _spread(points[first:after], shares[first:after] * np.nan_to_num(stds[first:after]))
    low, high = (np.clip(value + z * std, *bounds) for z in (-Z_95, Z_95))
    return Estimate(points[-1].estimate.time, value, std, low, high)


def _spread(points: Sequence[Smoothed], sizes: Array) -> Array:
    """Of a sum whose terms have the standard deviations `sizes`, and the smoother's correlations."""
    variance, later = np.zeros(sizes.shape[1]), np.zeros_like(points[0].slopes)
    for (_, _, H, HP, gain), size in zip(reversed(points), sizes[::-1], strict=True):
        # `later` is the covariance of the later terms' sum with the unknowns of this time.
        later = later if gain is None else later.dot(gain.T)
        factor = (size / (np.sqrt(np.abs((HP * H).sum(axis=1))) + 1e-150))[:, None]
        variance += size**2 + 2 * (later * factor * H).sum(axis=1)
        later = later + factor * HP
    spread: Array = np.sqrt(np.abs(variance))
    return spread
