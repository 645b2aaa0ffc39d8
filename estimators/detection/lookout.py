"""One frame under watch: sets spikes aside, allows for doubtful inputs, and runs the test."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimators.assays import LabSample
from estimators.detection import doubt as doubts
from estimators.detection.glr import RunningTest, Sums, whitener
from estimators.detection.noise import BLOCK, agree
from estimators.detection.watch import SETTLING, Far, Rival, Watch
from estimators.estimator import Estimator
from estimators.passage import Passage, pass_through
from estimators.values import Array, Belief, Evidence, Frame, StepError

# In learned standard deviations: a reading is far, and the next one bears it out.
FAR, _STILL_FAR = 4.0, 2.5
# In intervals: an input fault that is too short to matter, and a step that is a gap.
_BRIEF, _GAP = 2.5, 5.5
_FRAMES_TO_DIVERGE = 30
# The least share of a far reading that the one before it must have shown, for the two to be a ramp.
_RAMP = 0.4


class Policy(NamedTuple):
    """The usual seconds between frames, and the least mean seconds between false alarms."""

    interval: float
    false_alarm_every: float


class DivergenceError(StepError):
    """The estimate has stayed far from the readings, whatever was tried."""


class Lookout:
    def __init__(self, estimator: Estimator, policy: Policy) -> None:
        self._estimator, self._system, self._interval = estimator, estimator.system, policy.interval
        self.test = RunningTest(self._system, policy.interval / policy.false_alarm_every)
        # A particle filter that tries jumps finds them itself, and must see every reading to do so.
        self.jumps = bool(getattr(estimator.options, "jumps", None))
        self._lab = [channel.lab for channel in self._system.channels]

    def follow(
        self, last: Watch, belief: Belief, frame: Frame, samples: Sequence[LabSample], changed: bool
    ) -> tuple[Passage, Watch]:
        """`changed` says that the belief has just been widened to admit a change."""
        watch = Watch(
            last.noise, last.recent, last.frames, last.since, frame.inputs, frame.time,
            max(0, last.settling - 1), last.sums, last.surprises, last.far, last.misfit, last.misled,
        )  # fmt: skip
        if changed:
            watch.since, watch.sums, watch.far = frame.time, None, {}
        doubt, blind = None, False
        if frame.faults or last.known < belief.time or frame.time - belief.time > _GAP * self._interval:
            doubt, blind = self._allow_for_inputs(last, watch, belief, frame)
        if self.jumps:
            passage = pass_through(self._estimator, belief, frame, samples, last.surprises, doubt)
            watch.surprises = passage.surprises or {}
            return passage, watch
        if watch.settling:
            watch.sums = None
        else:
            after_lab = len(last.steps) > 1 and any(self._is_lab(step) for step in last.steps)
            watch.sums = self.test.opened(watch.sums or self.test.begin(frame.time), frame.time, after_lab)
        attempt = _Attempt(self._estimator, self.test, watch, samples, doubt)
        try:
            outcome = attempt(belief, frame)
        except StepError:
            if changed or any(far.set_aside for far in last.far.values()):
                raise
            outcome = self._without_readings(attempt, watch, belief, frame)
        else:
            if watch.far or any(abs(z) > FAR for z in outcome.white.values()):
                outcome = self._weigh_far(attempt, outcome, last, watch, belief, frame, changed)
        passage = outcome.passage
        watch.sums, watch.steps, watch.surprises = outcome.sums, passage.steps, passage.surprises or {}
        watch.misfit += outcome.misfit
        if not blind:
            self._learn(watch, outcome)
            if watch.sums and (onset := self.test.alert(watch.sums)) is not None:
                watch.alert, watch.alerted = onset, last.alerted + 1
        return passage, watch

    def _is_lab(self, step: Evidence) -> bool:
        return len(step.channels) > 0 and self._lab[int(step.channels[0])]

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
            doubt += doubts.moved_inputs(system, belief, frame, last.inputs, last.known)
        if gap or (blind and frame.time - last.known > _BRIEF * self._interval):
            watch.settling = SETTLING
        if gap or blind:
            doubt += doubts.unknown_inputs(system, elapsed, self._interval)
        return doubt if doubt.any() else None, blind

    def _without_readings(
        self, attempt: "_Attempt", watch: Watch, belief: Belief, frame: Frame
    ) -> "_Outcome":
        """A reading can be so wild that the update fails. If the model is at fault, this fails too."""
        outcome = attempt(belief, frame._replace(readings=np.full_like(frame.readings, math.nan)))
        watch.far = {int(i): Far(math.inf, 1, True) for i in np.flatnonzero(np.isfinite(frame.readings))}
        return outcome

    def _weigh_far(
        self,
        attempt: "_Attempt",
        outcome: "_Outcome",
        last: Watch,
        watch: Watch,
        belief: Belief,
        frame: Frame,
        changed: bool,
    ) -> "_Outcome":
        """A far reading is set aside. If the next bears it out it was no spike, and both are used."""
        sizes = _each_given_the_rest(outcome.passage.evidence)
        scaled = {i: abs(size) / watch.noise[i].scale for i, size in sizes.items()}
        earlier = {i: far for i, far in watch.far.items() if i in sizes}
        borne_out = {i for i, far in earlier.items() if scaled[i] > _STILL_FAR and agree(far.size, sizes[i])}
        watch.far = far_now = {i: far for i, far in watch.far.items() if i not in sizes}
        for i in borne_out:
            far_now[i] = Far(sizes[i], earlier[i].in_a_row + 1 if scaled[i] > FAR else 1, False)
            if far_now[i].in_a_row >= _FRAMES_TO_DIVERGE:
                raise DivergenceError(f"it had lost track of {self._system.channels[i].name}")
        if borne_out and watch.settling:
            watch.misled = True
            wrong = doubts.wrong_state(self._system, belief, outcome.passage.evidence)
            attempt.doubt = wrong if attempt.doubt is None else attempt.doubt + wrong
            return attempt(belief, frame)._replace(white={})
        if last.rival and any(earlier[i].set_aside for i in borne_out):
            rival = last.rival
            watch.sums = rival.sums and self.test.opened(rival.sums, frame.time, after_lab=False)
            watch.redone, watch.misfit = rival.steps, rival.misfit
            return attempt(rival.belief, frame)
        if borne_out or changed:
            return outcome
        return self._set_aside(attempt, outcome, watch, belief, frame, far_now)

    def _set_aside(
        self,
        attempt: "_Attempt",
        trusting: "_Outcome",
        watch: Watch,
        belief: Belief,
        frame: Frame,
        far_now: dict[int, Far],
    ) -> "_Outcome":
        outcome, readings, penalty = trusting, frame.readings.copy(), 0.0
        before = watch.recent[BLOCK + watch.frames % BLOCK - 1].tolist()
        while sizes := _each_given_the_rest(evidence := outcome.passage.evidence):
            sudden = {
                i: abs(z) / watch.noise[i].scale
                for i, z in sizes.items()
                if not before[i] * z > _RAMP * z * z
            }
            worst = max(sudden, key=sudden.__getitem__, default=-1)
            if sudden.get(worst, 0) <= FAR:
                break
            far_now[worst], readings[worst] = Far(sizes[worst], 1, True), math.nan
            variance = evidence.covariance.diagonal()[list(sizes).index(worst)]
            penalty += (FAR * watch.noise[worst].scale) ** 2 + math.log(2 * math.pi * variance)
            outcome = attempt(belief, frame._replace(readings=readings.copy()))
        if outcome is trusting:
            return outcome
        passage = trusting.passage
        watch.rival = Rival(passage.belief, trusting.sums, passage.steps, watch.misfit + trusting.misfit)
        return outcome._replace(white=trusting.white | outcome.white, misfit=outcome.misfit + penalty)

    def _learn(self, watch: Watch, outcome: "_Outcome") -> None:
        """From the block before the last, so that a change is found before it can pass for noise."""
        if outcome.lab:
            noise = list(watch.noise)
            for i, z in outcome.lab:
                noise[i] = noise[i].after_result(z)
            watch.noise = tuple(noise)
        if not outcome.white:
            return
        watch.recent = recent = watch.recent.copy()
        row = recent[BLOCK + watch.frames % BLOCK]
        for i, z in outcome.white.items():
            row[i] = z
        watch.frames += 1
        if watch.frames % BLOCK == 0:
            # The very first block cannot wait: the test begins with it. It may hold a start-up's misfit,
            # so the next block replaces it.
            first = watch.frames == BLOCK
            blocks = zip(watch.noise, (recent[BLOCK:] if first else recent[:BLOCK]).T.tolist(), strict=True)
            watch.noise = tuple(each.after_block([z for z in block if z == z]) for each, block in blocks)
            if first:
                watch.noise = tuple(each._replace(seen=0) for each in watch.noise)
            recent[:BLOCK] = math.nan if first else recent[BLOCK:]
            recent[BLOCK:] = math.nan


class _Outcome(NamedTuple):
    """`white` has the online innovations by channel, and `lab` those of lab results."""

    passage: Passage
    sums: Sums | None
    white: dict[int, float]
    lab: list[tuple[int, float]]
    misfit: float


@dataclass(slots=True)
class _Attempt:
    """Goes through the frame without changing the watch, so that it can be tried in several ways."""

    estimator: Estimator
    test: RunningTest
    watch: Watch
    samples: Sequence[LabSample]
    doubt: Array | None

    def __call__(self, belief: Belief, frame: Frame) -> _Outcome:
        watch = self.watch
        passage = pass_through(self.estimator, belief, frame, self.samples, watch.surprises, self.doubt)
        sums = watch.sums and Sums(watch.sums.table.copy(), *watch.sums[1:])
        white, misfit = {}, passage.misfit
        lab: list[tuple[int, float]] = []
        for step in passage.steps:
            online = step is passage.evidence
            if sums:
                sizes = self.test.take(sums.table, step, watch.noise, tame=online)
            else:
                sizes = whitener(step.covariance).dot(step.innovation).tolist() if len(step.channels) else []
            misfit -= 2 * step.log_likelihood
            if online:
                white = dict(zip(step.channels.tolist(), sizes, strict=True))
            else:
                lab += zip(step.channels.tolist(), sizes, strict=True)
        return _Outcome(passage, sums, white, lab, misfit)


def _each_given_the_rest(evidence: Evidence) -> dict[int, float]:
    """Each reading's distance from what the other readings predict for it, in standard deviations."""
    if not len(evidence.channels):
        return {}
    L = whitener(evidence.covariance)
    sizes = L.T @ (L @ evidence.innovation) / np.sqrt(np.square(L).sum(axis=0))
    return dict(zip(evidence.channels.tolist(), sizes.tolist(), strict=True))
