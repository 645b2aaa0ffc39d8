"""One frame of a sensor's life as a pure step: start-up, batches, lab samples, changes and recovery."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.assays import LabSample, Verdict, recalls
from estimators.chains import follow_chains
from estimators.checkpoint import storable
from estimators.detection.change import Change, changed
from estimators.detection.lookout import DivergenceError, Lookout, Policy
from estimators.detection.watch import SETTLING, Watch, start_watch
from estimators.estimator import Estimator
from estimators.methods import Method
from estimators.passage import pass_through
from estimators.setup import Prior, Setup
from estimators.system import System
from estimators.values import Belief, Estimate, Evidence, Frame, StepError
from plant_models import Dynamics
from plant_models.distribution import ChainLengths

# Just after a change the estimate is far from the truth, so for some frames each update is iterated.
_ITERATED_FRAMES, _ITERATIONS = 4, 6


@storable
class Regime(NamedTuple):
    """What a run of the estimator takes from its first frame, and the channels whose offset it estimates.

    Each batch is a new run.
    """

    origin: float
    first: tuple[tuple[str, float], ...] = ()
    biases: tuple[str, ...] = ()


@storable
class Recovery(NamedTuple):
    """A restart after a failure, `frames` ago. `afresh` says that not even the last estimate was kept."""

    reason: str
    afresh: bool
    frames: int = 0


@storable
class Track(NamedTuple):
    """The state on the timeline. `evidence`, `verdicts` and `failure` tell of its last frame alone.

    belief    None before the first run; it stands still between batches
    heard     when an online reading last came
    informed  when the inputs were last all known; `lapse` is the longest that they were not in this run
    iterate   how many more frames have their update iterated
    """

    regime: Regime = Regime(0.0)
    belief: Belief | None = None
    running: bool = False
    evidence: Evidence | None = None
    verdicts: tuple[Verdict, ...] = ()
    failure: str = ""
    chains: ChainLengths | None = None
    watch: Watch | None = None
    heard: float = 0.0
    informed: float = 0.0
    recovery: Recovery | None = None
    iterate: int = 0
    lapse: float = 0.0


class Tracker:
    """Without a `policy` it is the plain estimator: nothing is detected, set aside or held back."""

    def __init__(self, setup: Setup, method: Method, policy: Policy | None = None) -> None:
        self.setup, self.method, self.policy = method.adapt(setup), method, policy
        self._dynamics = Dynamics(self.setup.model)
        self.estimator = functools.lru_cache(maxsize=8)(self._build)
        self.lookout = functools.lru_cache(maxsize=8)(self._build_lookout)
        self.published = method.build(self.setup, self._dynamics).system.published
        self._channels = {channel.name for channel in setup.channels}
        self._no_readings = np.full(len(setup.channels), math.nan)

    def _build(self, regime: Regime, iterated: bool = False) -> Estimator:
        setup, method = self.setup.started(regime.origin, dict(regime.first)), self.method
        if regime.biases:
            setup = replace(setup, biases={**setup.biases, **dict.fromkeys(regime.biases, Prior())})
        if iterated and getattr(method.options, "iterations", _ITERATIONS) < _ITERATIONS:
            method = replace(method, options=method.options.model_copy(update={"iterations": _ITERATIONS}))
        return method.build(setup, self._dynamics)

    def _build_lookout(self, regime: Regime, iterated: bool = False) -> Lookout:
        assert self.policy
        return Lookout(self.estimator(regime, True) if iterated else self.estimator(regime), self.policy)

    def advance(self, track: Track | None, frame: Frame, events: Sequence[LabSample | Change]) -> Track:
        after = self.estimate(track, frame, events)
        if not (self.setup.model.distribution and after.evidence):
            return after
        if track and track.running and track.belief:
            system, chains, last = self.estimator(track.regime).system, track.chains, track.belief
        else:
            system = self.estimator(after.regime).system
            chains, last = None, self._prior(system, track.belief if track else None, frame)
        return after._replace(chains=follow_chains(system, chains, last, frame))

    def estimate(self, track: Track | None, frame: Frame, events: Sequence[LabSample | Change]) -> Track:
        """All of `advance` but the chain-length distribution, which is costly and acts on nothing."""
        track = track or Track()
        samples = [event for event in events if isinstance(event, LabSample)] if events else []
        missed: tuple[Verdict, ...] = ()
        if not track.running:
            started = self._start(track, frame) if frame.running else None
            early = [sample for sample in samples if not started or sample.time < frame.time]
            missed = _unused(early, "the sensor was not running when it was drawn")
            if not started:
                return track._replace(evidence=None, verdicts=missed, failure="")
            track, samples = started, samples[len(early) :]
        if not frame.running:
            # The batch ended since the last frame, so these readings are of something else.
            frame = frame._replace(readings=self._no_readings)
        try:
            for event in events:
                if isinstance(event, Change):
                    track = self._admit(track, event)
            return self._follow(track, frame, samples, missed)
        except StepError as error:
            lost = _unused(samples, "the estimator failed at its time")
            return self._recover(track, frame, error)._replace(verdicts=missed + lost)

    def report(self, track: Track, frame: Frame) -> Estimate | None:
        """None where there is nothing to say of this frame: before the start, and between batches."""
        if track.belief is None or track.belief.time != frame.time:
            return None
        return self.estimator(track.regime).report(track.belief, frame)

    def place(self, head: Track | None, sample: LabSample) -> LabSample:
        """Where on the timeline a result belongs: at the present, if the estimator can look back to it."""
        if (
            head
            and head.running
            and head.belief
            and recalls(self.estimator(head.regime), head.belief, sample.time)
        ):
            return sample._replace(time=head.belief.time, drawn=sample.time)
        return sample

    def _follow(
        self, track: Track, frame: Frame, samples: Sequence[LabSample], missed: tuple[Verdict, ...]
    ) -> Track:
        regime, belief, watch, recovery = track.regime, track.belief, track.watch, track.recovery
        assert belief
        if watch:
            lookout = self.lookout(regime, True) if track.iterate else self.lookout(regime)
            passage, watch = lookout.follow(watch, belief, frame, samples, track.iterate == _ITERATED_FRAMES)
        else:
            passage = pass_through(self.estimator(regime), belief, frame, samples)
        blind = frame.faults and any(fault.name not in self._channels for fault in frame.faults)
        return Track(
            regime,
            passage.belief,
            frame.running,
            passage.evidence,
            missed + passage.verdicts,
            "",
            None,
            watch,
            frame.time if len(passage.evidence.channels) else track.heard,
            track.informed if blind else frame.time,
            recovery and recovery._replace(frames=recovery.frames + 1),
            max(0, track.iterate - 1),
            max(track.lapse, frame.time - track.informed) if blind else track.lapse,
        )

    def _admit(self, track: Track, change: Change) -> Track:
        if change.restart:
            raise DivergenceError(change.restart)
        assert track.belief
        regime = track.regime._replace(biases=change.biased(track.regime.biases))
        estimator = self.estimator(regime)
        belief = changed(track.belief, self.estimator(track.regime).system, estimator.system, change)
        return track._replace(regime=regime, belief=estimator.begin(belief), iterate=_ITERATED_FRAMES)

    def _start(self, last: Track, frame: Frame) -> Track | None:
        """None while a value that the start needs is missing."""
        known = dict(zip(self.setup.model.inputs, frame.inputs.tolist(), strict=True))
        for channel, reading in zip(self.setup.channels, frame.readings.tolist(), strict=True):
            if math.isfinite(reading):
                known[channel.name] = reading
        if not self.setup.sources <= known.keys() - {fault.name for fault in frame.faults}:
            return None
        first = tuple((name, known[name]) for name in sorted(self.setup.sources))
        regime = Regime(frame.time, first, last.regime.biases)
        estimator = self.estimator(regime)
        belief = estimator.begin(self._prior(estimator.system, last.belief, frame))
        watch = self.policy and start_watch(frame, last.watch)
        return Track(regime, belief, True, watch=watch, heard=frame.time, informed=frame.time)

    def _prior(self, system: System, last: Belief | None, frame: Frame) -> Belief:
        """A sensor's offset outlives a run, as do the parameters that are set to carry over."""
        carried = [i for i, n in enumerate(system.names) if i >= system.modelled or self.setup.prior(n).carry]
        if not (last and carried):
            return system.prior(frame.time, frame.inputs)
        block = np.ix_(carried, carried)
        spread = last.covariance[block] + system.process_noise(last.time, frame.time)[block]
        return system.prior(frame.time, frame.inputs, (np.array(carried), last.mean[carried], spread))

    def _recover(self, track: Track, frame: Frame, error: StepError) -> Track:
        """Go on from the last estimate with a new covariance. If that was tried, or is lost, start afresh."""
        assert track.belief
        tried = track.recovery is not None and track.recovery.frames < SETTLING
        afresh = tried or isinstance(error, DivergenceError)
        regime = track.regime._replace(biases=()) if afresh else track.regime
        estimator = self.estimator(regime)
        system = estimator.system
        if afresh:
            mean, covariance = system.prior(frame.time, frame.inputs)[1:3]
        else:
            std = np.minimum(np.sqrt(np.abs(track.belief.covariance.diagonal())), 0.02 * system.scale)
            mean, covariance = track.belief.mean.copy(), np.diag(np.maximum(std, system.initial_std) ** 2)
        for channel, reading in zip(system.channels, frame.readings.tolist(), strict=True):
            if channel.name in system.model.states and channel.name not in regime.biases:
                i = system.names.index(channel.name)
                mean[i] = reading if system.low[i] <= reading <= system.high[i] else mean[i]
        forgotten = afresh or (track.recovery is not None and track.recovery.afresh)
        return Track(
            regime,
            estimator.begin(Belief(frame.time, mean, covariance)),
            frame.running,
            failure=str(error),
            watch=track.watch and start_watch(frame, track.watch),
            heard=track.heard,
            informed=track.informed,
            lapse=track.lapse,
            recovery=Recovery(str(error), forgotten),
        )


def _unused(samples: Sequence[LabSample], reason: str) -> tuple[Verdict, ...]:
    return tuple(Verdict(sample.id, {}, reason) for sample in samples)
