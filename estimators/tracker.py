"""One frame of a sensor as a pure step, with all that surrounds the filter: batches, gaps and failures."""

import functools
import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.assays import LabSample, Verdict, recalls
from estimators.chains import follow_chains
from estimators.checkpoint import storable
from estimators.delays import DelayLine, InputDelays
from estimators.errors.defaults import HELD_INPUT_ERROR, TAG_LAG
from estimators.estimator import Estimator
from estimators.hypotheses.detector import DetectorOptions, DetectorState, FaultDetector
from estimators.hypotheses.explanations import merged
from estimators.hypotheses.settings import SETTINGS
from estimators.methods import Method
from estimators.setup import Setup
from estimators.starts import first_values, prior_after_failure, prior_after_stop, prior_of_run
from estimators.values import Array, Belief, DivergenceError, Estimate, Evidence, Frame, StepError
from plant_models.distribution import ChainLengths
from plant_models.tables import Spread

# In intervals: the longest input fault that is passed over, and the shortest silence that is a gap.
_BRIEF_FAULT, _SHORTEST_GAP = 2.5, 5.5
# The name of a fault of the whole source: its data are missing, though no tag is to blame.
GAP = "plant data"
# The name of a fault of the tag that tells the grade, which has no bearing on the estimates.
GRADE = "product grade"


@storable("Regime")
class Run(NamedTuple):
    """What sets one run's estimator apart from the configured one. Each batch is a new run.

    origin  when the run began
    first   the values at that time of the inputs and measurements that the start needs
    biases  in format 1, the channels whose offset was estimated
    """

    origin: float
    first: tuple[tuple[str, float], ...] = ()
    biases: tuple[str, ...] = ()


@storable("Recovery")
class Recovery(NamedTuple):
    """A restart after a failure, `frames` ago. `afresh` says that not even the last estimate was kept."""

    reason: str
    afresh: bool
    frames: int = 0


@storable("Track", run="regime")
class Track(NamedTuple):
    """The state on the timeline. `evidence`, `verdicts` and `failure` tell of its last frame alone.

    belief    that of the likeliest explanation. None before the first run; it stands still between batches
    verdicts  what became of the lab samples that were drawn since the frame before
    failure   why the estimator had to be restarted, if it had
    heard     when an online reading last came
    informed  when the inputs were last all known, and `inputs` what they were
    lagged    the inputs as a slower tag would show them
    lapse     the longest time in this run for which the inputs were not all known
    """

    run: Run = Run(0.0)
    belief: Belief | None = None
    running: bool = False
    evidence: Evidence | None = None
    verdicts: tuple[Verdict, ...] = ()
    detector: DetectorState | None = None
    heard: float = 0.0
    informed: float = 0.0
    inputs: Array | None = None
    recovery: Recovery | None = None
    lapse: float = 0.0
    failure: str = ""
    chains: ChainLengths | None = None
    lagged: Array | None = None
    delayed: DelayLine | None = None


class Tracker:
    """Moves a Track through frames, and holds no state. With no `options` it is the plain estimator.

    `constants` names the inputs that have no tag, and so stay known through a gap.
    """

    def __init__(
        self,
        setup: Setup,
        method: Method,
        options: DetectorOptions | None = None,
        constants: Collection[str] = (),
    ) -> None:
        self.options = options = options or DetectorOptions()
        self._given = setup, constants
        if options.alarms and not getattr(method.options, "jumps", None):
            # An instrument that is given as exact can still fail.
            online = {channel.name: Spread(0.0) for channel in setup.channels if not channel.lab}
            setup = replace(
                setup, errors=replace(setup.errors, accuracy=online | dict(setup.errors.accuracy))
            )
        self.setup, self.method = method.adapt(setup), method
        self.system = method.build(self.setup).system
        self.published = self.system.published
        self.estimator = functools.lru_cache(maxsize=8)(self._build)
        self.detector = functools.lru_cache(maxsize=8)(
            lambda run: FaultDetector(self.estimator(run), options)
        )
        self._not_inputs = {GRADE, *(channel.name for channel in setup.channels)}
        self.delays = InputDelays(setup)
        self._held_std = {
            name: HELD_INPUT_ERROR * each.reach * (name not in constants)
            for name, each in setup.model.inputs.items()
        }

    def twin(self, method: Method | None = None) -> "Tracker":
        """One with work buffers of its own, for another thread. Each can go on from the other's tracks."""
        return Tracker(self._given[0], method or self.method, self.options, self._given[1])

    def _build(self, run: Run) -> Estimator:
        return self.method.build(self.setup.started(run.origin, dict(run.first)), self.system.dynamics)

    def advance(self, track: Track | None, frame: Frame, samples: Sequence[LabSample]) -> Track:
        """The timeline's step. `samples` are those since the frame before."""
        if self.delays.names:
            line, frame = self.delays.step(track.delayed if track else None, frame)
            # What the tags show during a stop must not act after it.
            stopped = self.setup.pauses and not frame.running
            after = self._estimate(track or Track(), frame, samples)._replace(
                delayed=None if stopped else line
            )
        else:
            after = self._estimate(track or Track(), frame, samples)
        if not (self.setup.model.distribution and after.evidence):
            return after
        if track and track.running and track.belief:
            system, chains, last = self.estimator(track.run).system, track.chains, track.belief
        else:
            system = self.estimator(after.run).system
            chains, last = None, prior_of_run(system, track.belief if track else None, frame)
        return after._replace(chains=follow_chains(system, chains, last, frame))

    def report(self, track: Track, frame: Frame) -> Estimate | None:
        """None where there is nothing to say of this frame: before the start, and between batches."""
        if not (track.belief and track.detector) or track.belief.time != frame.time:
            return None
        return self.detector(track.run).report(track.detector, self.acting(track, frame))

    def acting(self, track: Track, frame: Frame) -> Frame:
        """The track's last frame, with the inputs that acted in it."""
        return frame._replace(inputs=track.delayed.acting) if track.delayed else frame

    def belief_of(self, track: Track) -> Belief | None:
        """With the mean and covariance of all the explanations together."""
        state = track.detector
        return (
            merged(state.explanations, self.estimator(track.run), SETTINGS.plausible).belief
            if state
            else None
        )

    def place(self, head: Track | None, sample: LabSample) -> LabSample:
        """Where on the timeline a result belongs: at the present, if the estimator can look back to it."""
        belief = head.belief if head and head.running else None
        if head and belief and recalls(self.estimator(head.run), belief, sample.time):
            return sample._replace(time=belief.time, drawn=sample.time)
        return sample

    def _estimate(self, track: Track, frame: Frame, samples: Sequence[LabSample]) -> Track:
        missed: tuple[Verdict, ...] = ()
        pauses = self.setup.pauses
        if pauses and not frame.running:
            # What the tags show by now is of the stop, so the last step is not taken.
            track = track._replace(running=False)
        if not track.running:
            begin = self._resume if pauses and track.belief else self._start
            started = begin(track, frame) if frame.running else None
            early = [sample for sample in samples if not started or sample.time < frame.time]
            idle = "while the plant stood still" if pauses else "between batches"
            when = idle if track.belief else "before the sensor's first estimate"
            missed = _unused(early, f"it was drawn {when}")
            if not started:
                return track._replace(evidence=None, verdicts=missed, failure="")
            track, samples = started, samples[len(early) :]
        if not frame.running:
            # The batch ended since the last frame, so these readings are of something else.
            frame = frame.without_readings()
        try:
            return self._follow(track, frame, samples, missed)
        except StepError as error:
            lost = _unused(samples, "the estimator failed at its time")
            return self._recover(track, frame, error)._replace(verdicts=missed + lost)

    def _follow(
        self, track: Track, frame: Frame, samples: Sequence[LabSample], missed: tuple[Verdict, ...]
    ) -> Track:
        assert track.detector
        unknown_inputs, lagged, mistimed = self._unknown_inputs(track, frame), *self._timing(track, frame)
        state, evidence, verdicts = self.detector(track.run).step(
            track.detector, frame, samples, unknown_inputs, mistimed
        )
        uninformed = frame.faults and any(fault.name not in self._not_inputs for fault in frame.faults)
        return Track(
            track.run,
            state.explanations[0].belief,
            frame.running,
            evidence,
            missed + verdicts,
            state,
            heard=frame.time if len(evidence.channels) else track.heard,
            informed=track.informed if uninformed else frame.time,
            inputs=track.inputs if uninformed else frame.inputs,
            recovery=track.recovery and track.recovery._replace(frames=track.recovery.frames + 1),
            lapse=max(track.lapse, frame.time - track.informed) if uninformed else track.lapse,
            lagged=lagged,
        )

    def input_variance(self, track: Track, frame: Frame) -> Array | None:
        """What a sensor that learns adds to the inputs' variance in this frame. The plain one adds none."""
        frame = self.delays.step(track.delayed, frame)[1] if track.delayed else frame
        unknown = self._unknown_inputs(track, frame)
        return self._timing(track, frame)[1] if unknown is None else unknown

    def _timing(self, track: Track, frame: Frame) -> tuple[Array, Array | None]:
        """The lagged inputs, and the variance for not knowing just when an input moved, or whether."""
        if not (self.setup.errors.model and track.belief and track.lagged is not None):
            return frame.inputs, None
        # Tags that are read more often than the usual lag are quicker than that.
        lag = min(TAG_LAG, self.options.interval)
        move, lags = frame.inputs - track.lagged, (frame.time - track.belief.time) / lag
        # The error lasts for the lag: a part of one long step, or several short ones.
        variance = move * move * (1 / max(lags, lags * lags) if lags else 0)
        return frame.inputs - math.exp(-lags) * move, variance + (
            self._held_variance(frame) if frame.faults else 0
        )

    def _held_variance(self, frame: Frame) -> Array:
        faulty = dict(frame.faults)
        return np.array([std**2 * (name in faulty or GAP in faulty) for name, std in self._held_std.items()])

    def _unknown_inputs(self, track: Track, frame: Frame) -> Array | None:
        """Variance for inputs that are held through a fault, or that moved unseen. None if all were seen."""
        assert track.belief and track.inputs is not None
        interval, step = self.options.interval, frame.time - track.belief.time
        unseen = (frame.time - track.informed) / interval
        if unseen < _BRIEF_FAULT or not (
            track.informed < track.belief.time or step > _SHORTEST_GAP * interval
        ):
            return None
        # A lasting error is given as noise in each step, which averages out unless it is this much larger.
        steps = min(unseen * interval / max(step, interval), SETTINGS.settling_frames)
        variance: Array = (self._held_variance(frame) + (frame.inputs - track.inputs) ** 2) * steps
        return variance

    def _start(self, last: Track, frame: Frame) -> Track | None:
        """None while a value that the start needs is missing."""
        if (first := first_values(self.setup, frame)) is None:
            return None
        run = Run(frame.time, first)
        prior = prior_of_run(self.estimator(run).system, self.belief_of(last), frame)
        state = self.detector(run).begin(prior, last.detector)
        belief = state.explanations[0].belief
        return Track(
            run, belief, True, detector=state, heard=frame.time, informed=frame.time, inputs=frame.inputs
        )

    def _resume(self, last: Track, frame: Frame) -> Track:
        belief = self.belief_of(last)
        assert belief
        prior = prior_after_stop(self.estimator(last.run).system, belief, frame)
        state = self.detector(last.run).begin(prior, last.detector, same_run=True)
        state.resumed, now = True, frame.time
        belief = state.explanations[0].belief
        return Track(last.run, belief, True, detector=state, heard=now, informed=now, inputs=frame.inputs)

    def _recover(self, track: Track, frame: Frame, error: StepError) -> Track:
        """Go on from the last estimate. If that was just tried, or the estimate is lost, start afresh."""
        tried = track.recovery is not None and track.recovery.frames < SETTINGS.settling_frames
        afresh = tried or isinstance(error, DivergenceError)
        prior = prior_after_failure(self.estimator(track.run).system, None if afresh else track.belief, frame)
        state = self.detector(track.run).begin(prior, track.detector, same_run=not afresh)
        ever_afresh = afresh or (track.recovery is not None and track.recovery.afresh)
        return track._replace(
            belief=state.explanations[0].belief,
            running=frame.running,
            evidence=None,
            detector=state,
            recovery=Recovery(str(error), ever_afresh),
            failure=str(error),
            chains=None,
        )


def _unused(samples: Sequence[LabSample], reason: str) -> tuple[Verdict, ...]:
    return tuple(Verdict(sample.id, {}, reason) for sample in samples)
