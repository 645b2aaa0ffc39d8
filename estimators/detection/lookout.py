"""One frame with change detection: allow for unknown inputs, filter, set spikes aside, and run the test."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.assays import LabSample
from estimators.detection.attempt import Attempt
from estimators.detection.doubt import for_moved_inputs, for_unknown_inputs
from estimators.detection.glr import RunningTest
from estimators.detection.spikes import weigh_far_readings, without_readings
from estimators.detection.watch import FAR, SETTLING, Watch
from estimators.estimator import Estimator
from estimators.passage import Passage
from estimators.values import Array, Belief, Evidence, Frame, StepError

# In intervals: the longest input fault after which the test need not rest, and the shortest gap in the data.
_BRIEF, _GAP = 2.5, 5.5


class Policy(NamedTuple):
    """The usual seconds between frames, and the least mean seconds between false alarms."""

    interval: float
    false_alarm_every: float


class Lookout:
    def __init__(self, estimator: Estimator, policy: Policy) -> None:
        self._estimator, self._system, self._interval = estimator, estimator.system, policy.interval
        self._test = RunningTest(self._system, policy.interval / policy.false_alarm_every)

    def follow(
        self, last: Watch, belief: Belief, frame: Frame, samples: Sequence[LabSample], changed: bool
    ) -> tuple[Passage, Watch]:
        """`changed` says that the belief has just been widened for a change."""
        watch = last.carried_to(frame)
        if changed:
            watch.since, watch.sums, watch.far = frame.time, None, {}
        doubt, blind = None, False
        if frame.faults or last.known < belief.time or frame.time - belief.time > _GAP * self._interval:
            doubt, blind = self._allow_for_inputs(last, watch, belief, frame)
        if watch.settling or self._estimator.tries_jumps:
            watch.sums = None
        else:
            after_lab = len(last.steps) > 1 and any(map(self._is_lab, last.steps))
            watch.sums = self._test.opened(watch.sums or self._test.begin(frame.time), frame.time, after_lab)

        attempt = Attempt(self._estimator, self._test, watch, samples, doubt)
        try:
            outcome = attempt(belief, frame)
        except StepError:
            if changed or any(far.set_aside for far in last.far.values()):
                raise
            outcome = without_readings(attempt, belief, frame)
        else:
            if watch.far or any(abs(z) > FAR for z in outcome.online.values()):
                outcome = weigh_far_readings(attempt, outcome, belief, frame, last.rival, changed)

        passage = outcome.passage
        watch.sums, watch.steps, watch.surprises = outcome.sums, passage.steps, passage.surprises or {}
        watch.misfit += outcome.misfit
        if not blind:
            watch.learn_noise(outcome.online, outcome.lab)
            if watch.sums and (onset := self._test.alert(watch.sums)) is not None:
                watch.alert, watch.alerted = onset, last.alerted + 1
        return passage, watch

    def _is_lab(self, step: Evidence) -> bool:
        return len(step.channels) > 0 and self._system.channels[step.channels[0]].lab

    def _allow_for_inputs(
        self, last: Watch, watch: Watch, belief: Belief, frame: Frame
    ) -> tuple[Array | None, bool]:
        """The covariance to add, and whether an input is unknown now."""
        system, elapsed = self._system, frame.time - belief.time
        blind = any(fault.name in system.model.inputs for fault in frame.faults)
        gap = elapsed > _GAP * self._interval
        if not (blind or gap or last.known < belief.time):
            return None, False
        doubt = np.zeros((system.size, system.size))
        if blind:
            watch.inputs, watch.known = last.inputs, last.known
        else:
            doubt += for_moved_inputs(system, belief, frame, last.inputs, last.known)
        if gap or (blind and frame.time - last.known > _BRIEF * self._interval):
            watch.settling = SETTLING
        if gap or blind:
            doubt += for_unknown_inputs(system, elapsed, self._interval)
        return doubt if doubt.any() else None, blind
