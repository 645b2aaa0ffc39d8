"""Readings that lie far from their prediction.

One such reading may be a spike or the first sign of a change. It is set aside, and the belief that it would
have given is kept as the watch's `rival`. If the next reading bears it out, the rival takes over.

The functions here make their notes in `attempt.watch`.
"""

import contextlib
import math

import numpy as np

from estimators.detection.attempt import Attempt, Outcome
from estimators.detection.doubt import for_wrong_state
from estimators.detection.glr import whitener
from estimators.detection.noise import agree
from estimators.detection.watch import FAR, Far, Rival
from estimators.values import Belief, DivergenceError, Evidence, Frame, StepError

# In learned standard deviations: how far off a reading must be to bear out the one before.
_STILL_FAR = 2.5
_FRAMES_TO_DIVERGE = 30
# A reading is on a ramp, and so no spike, if the one before was off by this share as much.
_RAMP = 0.4


def without_readings(attempt: Attempt, belief: Belief, frame: Frame) -> Outcome:
    """For a reading so wild that the update failed. If the model is at fault, this fails too."""
    outcome = attempt(belief, frame.without_readings())
    read = np.flatnonzero(np.isfinite(frame.readings)).tolist()
    attempt.watch.far = dict.fromkeys(read, Far(math.inf, in_a_row=1, set_aside=True))
    return outcome


def weigh_far_readings(
    attempt: Attempt, trusting: Outcome, belief: Belief, frame: Frame, rival: Rival | None, changed: bool
) -> Outcome:
    """The outcome to keep. `trusting` is that of using all the readings, and `rival` is the last frame's.

    `changed` says that the belief has just been widened for a change, which explains a far reading.
    """
    watch, system = attempt.watch, attempt.estimator.system
    sizes = _each_given_the_rest(trusting.passage.evidence)
    borne_out, far = [], {i: each for i, each in watch.far.items() if i not in sizes}
    for i, earlier in watch.far.items():
        distance = abs(sizes.get(i, 0.0)) / watch.noise[i].scale
        if distance > _STILL_FAR and agree(earlier.size, sizes[i]):
            borne_out.append(earlier)
            far[i] = Far(sizes[i], earlier.in_a_row + 1 if distance > FAR else 1, set_aside=False)
            if far[i].in_a_row >= _FRAMES_TO_DIVERGE:
                raise DivergenceError(f"it had lost track of {system.channels[i].name}")
    watch.far = far
    if borne_out and watch.settling:
        # So soon after a start or an outage, the states are what is wrong.
        watch.misled = True
        wrong = for_wrong_state(system, belief, trusting.passage.evidence)
        attempt.doubt = wrong if attempt.doubt is None else attempt.doubt + wrong
        return attempt(belief, frame)._replace(online={})
    if rival and attempt.estimator.tries_jumps and not borne_out:
        # In the models that jumps suit, one can move the next reading either way. The likelihood decides.
        outcome = _set_aside(attempt, trusting, belief, frame)
        with contextlib.suppress(StepError):
            other = attempt(rival.belief, frame)
            if rival.misfit + other.misfit < watch.misfit + outcome.misfit:
                watch.far, watch.rival, watch.redone, watch.misfit = far, None, rival.steps, rival.misfit
                return other
        return outcome
    if rival and any(earlier.set_aside for earlier in borne_out):
        watch.sums = rival.sums and attempt.test.opened(rival.sums, frame.time, after_lab=False)
        watch.redone, watch.misfit = rival.steps, rival.misfit
        return attempt(rival.belief, frame)
    if borne_out or changed:
        return trusting
    return _set_aside(attempt, trusting, belief, frame)


def _set_aside(attempt: Attempt, trusting: Outcome, belief: Belief, frame: Frame) -> Outcome:
    """Leaves out the farthest reading until none is far."""
    watch = attempt.watch
    outcome, readings, penalty = trusting, frame.readings.copy(), 0.0
    before = watch.last_innovations()
    while sizes := _each_given_the_rest(evidence := outcome.passage.evidence):
        sudden = {
            i: abs(z) / watch.noise[i].scale for i, z in sizes.items() if not before[i] * z > _RAMP * z * z
        }
        worst = max(sudden, key=sudden.__getitem__, default=-1)
        if sudden.get(worst, 0) <= FAR:
            break
        watch.far = {**watch.far, worst: Far(sizes[worst], in_a_row=1, set_aside=True)}
        readings[worst] = math.nan
        # It costs as much as a reading at the limit would, so that likelihoods stay comparable.
        variance = evidence.covariance.diagonal()[list(sizes).index(worst)]
        penalty += (FAR * watch.noise[worst].scale) ** 2 + math.log(2 * math.pi * variance)
        outcome = attempt(belief, frame._replace(readings=readings.copy()))
    if outcome is trusting:
        return outcome
    passage = trusting.passage
    watch.rival = Rival(passage.belief, trusting.sums, passage.steps, watch.misfit + trusting.misfit)
    return outcome._replace(online=trusting.online | outcome.online, misfit=outcome.misfit + penalty)


def _each_given_the_rest(evidence: Evidence) -> dict[int, float]:
    """Each reading's distance from what the other readings predict for it, in standard deviations."""
    if not len(evidence.channels):
        return {}
    L = whitener(evidence.covariance)
    sizes = L.T @ (L @ evidence.innovation) / np.sqrt(np.square(L).sum(axis=0))
    return dict(zip(evidence.channels.tolist(), sizes.tolist(), strict=True))
