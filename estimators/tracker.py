"""One frame of a sensor's life as a pure step: start-up, batches, lab samples, and recovery."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from estimators.chains import follow_chains
from estimators.checkpoint import storable
from estimators.estimator import Estimator
from estimators.methods import Method
from estimators.setup import Setup
from estimators.values import Belief, Estimate, Evidence, Frame, StepError
from plant_models import ChainLengths, Dynamics


@storable
class LabSample(NamedTuple):
    """A lab result as an event on the timeline, at the time when its sample was drawn.

    below     the assays whose value is a detection limit that the result lies below
    accepted  whether it is to be believed however unlikely it looks
    """

    id: str
    time: float
    values: Mapping[str, float]
    below: tuple[str, ...] = ()
    accepted: bool = False


@storable
class Verdict(NamedTuple):
    """What became of a lab sample. `expected` is each assay's (value, std) without it."""

    id: str
    expected: Mapping[str, tuple[float, float]]
    unused: str = ""


@storable
class Regime(NamedTuple):
    """What a run of the estimator takes from its first frame. Each batch is a new run."""

    origin: float
    first: tuple[tuple[str, float], ...] = ()


@storable
class Track(NamedTuple):
    """The state on the timeline. `evidence`, `verdicts` and `failure` tell of its last frame alone.

    `belief` is None before the first run, and stands still between batches.
    """

    regime: Regime = Regime(0.0)
    belief: Belief | None = None
    running: bool = False
    evidence: Evidence | None = None
    verdicts: tuple[Verdict, ...] = ()
    failure: str = ""
    chains: ChainLengths | None = None


class Tracker:
    def __init__(self, setup: Setup, method: Method) -> None:
        self.setup, self.method = method.adapt(setup), method
        self._dynamics = Dynamics(self.setup.model)
        self.estimator = functools.lru_cache(maxsize=8)(self._build)
        self.published = method.build(self.setup, self._dynamics).system.published
        self._column = {quantity.name: i for i, quantity in enumerate(self.published)}
        self._assays = {channel.name: i for i, channel in enumerate(setup.channels) if channel.lab}
        self._no_readings = np.full(len(setup.channels), math.nan)

    def _build(self, regime: Regime) -> Estimator:
        return self.method.build(self.setup.started(regime.origin, dict(regime.first)), self._dynamics)

    def advance(self, track: Track | None, frame: Frame, samples: Sequence[LabSample]) -> Track:
        track = track or Track()
        verdicts: list[Verdict] = []
        if not track.running:
            started = self._start(track, frame) if frame.running else None
            missed = [sample for sample in samples if not started or sample.time < frame.time]
            verdicts += [Verdict(s.id, {}, "the sensor was not running when it was drawn") for s in missed]
            if not started:
                return Track(track.regime, track.belief, verdicts=tuple(verdicts), chains=track.chains)
            track, samples = started, samples[len(missed) :]
        if not frame.running:
            # The batch ended since the last frame, so these readings are of something else.
            frame = frame._replace(readings=self._no_readings)
        assert track.belief
        estimator = self.estimator(track.regime)
        try:
            belief = self._assay(estimator, track.belief, frame, samples, verdicts, between=True)
            belief, evidence = estimator.step(belief, frame)
            belief = self._assay(estimator, belief, frame, samples, verdicts, between=False)
        except StepError as error:
            fresh = estimator.begin(estimator.system.prior(frame.time, frame.inputs))
            lost = tuple(Verdict(s.id, {}, "the estimator failed at its time") for s in samples)
            return Track(track.regime, fresh, frame.running, None, lost, str(error))
        chains = follow_chains(estimator.system, track.chains, track.belief, frame)
        return Track(track.regime, belief, frame.running, evidence, tuple(verdicts), chains=chains)

    def report(self, track: Track, frame: Frame) -> Estimate | None:
        """None where there is nothing to say of this frame: before the start, and between batches."""
        if track.belief is None or track.belief.time != frame.time:
            return None
        return self.estimator(track.regime).report(track.belief, frame)

    def _start(self, last: Track, frame: Frame) -> Track | None:
        """None while a value that the start needs is missing."""
        known = dict(zip(self.setup.model.inputs, frame.inputs.tolist(), strict=True))
        for channel, reading in zip(self.setup.channels, frame.readings.tolist(), strict=True):
            if math.isfinite(reading):
                known[channel.name] = reading
        if not self.setup.sources <= known.keys() - {fault.name for fault in frame.faults}:
            return None
        regime = Regime(frame.time, tuple((name, known[name]) for name in sorted(self.setup.sources)))
        estimator = self.estimator(regime)
        system = estimator.system
        carried = [i for i, name in enumerate(system.names) if last.belief and self.setup.prior(name).carry]
        learned = None
        if last.belief and carried:
            block = np.ix_(carried, carried)
            spread = last.belief.covariance[block] + system.process_noise(last.belief.time, frame.time)[block]
            learned = np.array(carried), last.belief.mean[carried], spread
        return Track(regime, estimator.begin(system.prior(frame.time, frame.inputs, learned)), running=True)

    def _assay(
        self,
        estimator: Estimator,
        belief: Belief,
        frame: Frame,
        samples: Sequence[LabSample],
        verdicts: list[Verdict],
        between: bool,
    ) -> Belief:
        """Take in the samples drawn between the frames, each at its own time, or else those on the frame."""
        if not samples:
            return belief
        due = (sample for sample in samples if (sample.time < frame.time) == between)
        for time, drawn in itertools.groupby(due, key=lambda sample: sample.time):
            blank = Frame(time, frame.inputs, self._no_readings)
            if between:
                belief, _ = estimator.step(belief, blank)
            expected = estimator.report(belief, blank)
            # One sample's assays may be reported together or apart; either way they are used together.
            readings: dict[int, list[tuple[float, float]]] = {}
            for sample in drawn:
                before = self._expectation(sample, expected)
                unused = "" if before else "the model has no value for it at that time"
                verdicts.append(Verdict(sample.id, before, unused))
                for name, (value, _) in before.items():
                    if reading := _reading(sample, name, value):
                        readings.setdefault(self._assays[name], []).append(reading)
            for replicate in itertools.zip_longest(*readings.values(), fillvalue=(math.nan, 0.0)):
                values, doubt = self._no_readings.copy(), np.zeros(len(self._no_readings))
                values[list(readings)], doubt[list(readings)] = zip(*replicate, strict=True)
                belief, _ = estimator.step(belief, blank._replace(readings=values, doubt=doubt))
        return belief

    def _expectation(self, sample: LabSample, estimate: Estimate) -> dict[str, tuple[float, float]]:
        columns = {name: self._column[name] for name in sample.values if name in self._assays}
        return {
            name: (float(estimate.value[i]), float(estimate.std[i]))
            for name, i in columns.items()
            if math.isfinite(estimate.value[i])
        }


def _reading(sample: LabSample, assay: str, expected: float) -> tuple[float, float] | None:
    """The value, and the variance to add to the assay's own."""
    value = sample.values[assay]
    if assay not in sample.below:
        return value, 0.0
    # "Below the limit" is no news if we thought so already. Otherwise it is anywhere from zero to there.
    return (value / 2, value**2 / 12) if expected > value else None
