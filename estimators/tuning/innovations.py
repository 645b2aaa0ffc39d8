"""One pass of a filter over recorded runs, reduced to how far each reading was from its prediction."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.assays import LabSample
from estimators.estimator import Estimator
from estimators.hypotheses.detector import DetectorOptions
from estimators.methods import Method
from estimators.setup import Setup
from estimators.system import System
from estimators.tracker import Tracker
from estimators.values import Array, Evidence, Frame, Indices, NoiseScales
from plant_models.dynamics import Dynamics

Mask = NDArray[np.bool_]

# Beyond this many standard deviations a reading's cost grows with the logarithm, not the square.
_TAIL = 4.0


class Run(NamedTuple):
    """Frames in order of time, from a fresh start. A lab result is a frame with readings of lab channels."""

    frames: Sequence[Frame]


def with_lab(setup: Setup, frames: Sequence[Frame], samples: Iterable[LabSample]) -> Run:
    """Each sample as a frame at the time it was drawn: a likelihood does not depend on reporting delays.

    Results below a detection limit are left out, and so are samples from outside the frames' span.
    """
    assays = {channel.name: i for i, channel in enumerate(setup.channels) if channel.lab}
    waiting = sorted((s for s in samples if frames and s.time >= frames[0].time), key=lambda s: -s.time)
    merged: list[Frame] = []

    def add(sample: LabSample, frame: Frame, running: bool) -> None:
        readings = np.full(len(setup.channels), math.nan)
        for name in sample.values.keys() & assays.keys() - set(sample.below):
            readings[assays[name]] = sample.values[name]
        if running:
            merged.append(Frame(sample.time, frame.inputs, readings, frame.faults))

    for frame in frames:
        while waiting and waiting[-1].time < frame.time:
            add(waiting.pop(), frame, merged[-1].running)
        merged.append(frame)
        while waiting and waiting[-1].time == frame.time:
            add(waiting.pop(), frame, frame.running)
    return Run(merged)


class Step(NamedTuple):
    """`row` counts the frames of all runs. `since` is None where the filter has just started.

    `mean` is the estimate after the frame, about which its noise is linearised.
    """

    row: int
    frame: Frame
    since: float | None
    system: System
    evidence: Evidence
    mean: Array


class Group(NamedTuple):
    """The steps that used the same channels, and the lower Cholesky factors of their covariances."""

    steps: list[int]
    rows: Indices
    channels: Indices
    root: Array


@dataclass
class Innovations:
    """A row per frame and a column per channel, NaN where no reading was used.

    `error` and `std` are conditional on the frame's earlier channels, so that all are independent.
    """

    error: Array
    std: Array
    steps: list[Step]
    groups: list[Group]
    failures: int

    @property
    def used(self) -> Mask:
        used: Mask = np.isfinite(self.error)
        return used

    @property
    def z(self) -> Array:
        return self.error / self.std

    def cost(self, of: Mask) -> float:
        """The negative log likelihood of these readings, less a constant. Infinite if one is missing."""
        size = np.abs(self.z[of])
        tails = _TAIL**2 * np.log(np.maximum(size / _TAIL, 1))
        total = float(np.sum(np.minimum(size, _TAIL) ** 2 / 2 + tails + np.log(self.std[of])))
        return total if math.isfinite(total) else math.inf

    def weights(self) -> Array:
        """Each used reading's weight in a reweighted least-squares step: 1, or less in the tails."""
        return (_TAIL / np.maximum(np.abs(self.z[self.used]), _TAIL)) ** 2


@dataclass(frozen=True)
class _SharedDynamics(Method):
    """Builds every estimator on one Dynamics, so that the model is compiled once."""

    dynamics: Dynamics

    def build(self, adapted: Setup, dynamics: Dynamics | None = None) -> Estimator:
        return super().build(adapted, self.dynamics)


class Passes:
    """Runs a plain Kalman filter, with no alarms, over the same runs under one setup after another.

    It has all of a setup's sources of error, but learns no noise level, since those are what is fitted.
    With `lab_only` the online readings still correct the filter, but only lab results are reported as used.
    """

    def __init__(self, setup: Setup, method: Method, runs: Sequence[Run], lab_only: bool = False) -> None:
        self.runs, self.count = list(runs), 0
        self._counted = [channel.lab or not lab_only for channel in setup.channels]
        method = method if method.name in ("ukf", "ekf") else Method.named("ukf")
        self._model = replace(setup.model, distribution=None) if setup.model.distribution else setup.model
        dynamics = System(replace(setup, model=self._model)).dynamics
        self._method = _SharedDynamics(method.name, method.kind, method.options, dynamics)
        self._options = DetectorOptions(_interval(setup, runs))

    def __call__(self, setup: Setup) -> Innovations:
        self.count += 1
        tracker = Tracker(replace(setup, model=self._model), self._method, self._options)
        as_given = np.ones(tracker.system.size), np.ones(len(setup.channels))
        steps, row, failures = [], 0, 0
        # A trial setup may well overflow. That shows as a failed step.
        with np.errstate(all="ignore"):
            for run in self.runs:
                track, since = None, None
                for frame in run.frames:
                    noise = None
                    if setup.errors.model and track and track.running:
                        noise = NoiseScales(*as_given, tracker.input_variance(track, frame))
                    track = tracker.advance(track, frame._replace(noise=noise), ())
                    if track.evidence and track.belief:
                        system = tracker.estimator(track.run).system
                        acting = tracker.acting(track, frame)
                        steps.append(Step(row, acting, since, system, track.evidence, track.belief.mean))
                    since = frame.time if track.evidence and track.running else None
                    failures += bool(track.failure)
                    row += 1
        return _whitened(steps, row, self._counted, failures)

    def drop(self, readings: Mask) -> None:
        """Leaves these out of later passes. The mask has a row per frame and a column per channel."""
        rows = iter(readings)

        def without(frame: Frame, dropped: Mask) -> Frame:
            return frame._replace(readings=np.where(dropped, math.nan, frame.readings))

        self.runs = [Run([without(frame, next(rows)) for frame in run.frames]) for run in self.runs]


def _interval(setup: Setup, runs: Sequence[Run]) -> float:
    """The usual time between frames, lab results aside."""
    lab = np.array([channel.lab for channel in setup.channels], bool)
    times = ([frame.time for frame in run.frames if np.isnan(frame.readings[lab]).all()] for run in runs)
    steps = [step for each in times for step in np.diff(each).tolist() if step > 0]
    return statistics.median(steps or [math.inf])


def _whitened(steps: list[Step], frames: int, counted: Sequence[bool], failures: int) -> Innovations:
    by_channels, shape = defaultdict(list), (frames, len(counted))
    for index, step in enumerate(steps):
        if len(step.evidence.channels) and counted[step.evidence.channels[0]]:
            by_channels[step.evidence.channels.tobytes()].append(index)
    error, std, groups = np.full(shape, math.nan), np.full(shape, math.nan), []
    for members in by_channels.values():
        evidence = [steps[index].evidence for index in members]
        rows, channels = np.array([steps[index].row for index in members]), evidence[0].channels
        # From the upper triangle, which is the one that the filter has factorised already.
        root = np.linalg.cholesky(np.array([each.covariance.T for each in evidence]))
        z = np.linalg.solve(root, np.array([each.innovation for each in evidence])[..., None])[..., 0]
        cells = np.ix_(rows, channels)
        std[cells] = root.diagonal(axis1=1, axis2=2)
        error[cells] = z * std[cells]
        groups.append(Group(members, rows, channels, root))
    return Innovations(error, std, steps, groups, failures)
