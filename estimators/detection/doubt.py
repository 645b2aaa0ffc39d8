"""Covariance to add when the inputs or the states are in doubt, so that no parameter gets the blame."""

import numpy as np

from estimators.system import System
from estimators.values import Array, Belief, Evidence, Frame, StepError

# While an input is not known, the states drift this many times as fast, for at most so many intervals a step.
_BLIND_DRIFT, _MOST_INTERVALS = 5.0, 4


def for_unknown_inputs(system: System, elapsed: float, interval: float) -> Array:
    """What a faster drift of the states adds to the process noise of a step."""
    doubt = (_BLIND_DRIFT**2 - 1) * system.process_noise(0.0, min(elapsed, _MOST_INTERVALS * interval))
    doubt[system.states :] = 0
    return doubt


def for_moved_inputs(system: System, belief: Belief, frame: Frame, assumed: Array, since: float) -> Array:
    """The inputs went from `assumed` to the frame's at some time after `since`, and we do not know when."""
    try:
        ends = [
            system.advance(belief.mean[None], since, frame._replace(inputs=inputs))[0]
            for inputs in (assumed, frame.inputs)
        ]
    except StepError:
        return np.zeros((system.size, system.size))
    shift = np.clip(ends[1] - ends[0], -system.scale, system.scale)
    # Mostly along the shift, with a little in each unknown alone, as the inputs' path is not known either.
    doubt: Array = (np.outer(shift, shift) + np.diag(shift**2) / 4) / 2
    return doubt


def for_wrong_state(system: System, belief: Belief, evidence: Evidence) -> Array:
    """Enough for each reading to be explained by the least certain of the unknowns that it depends on."""
    assert evidence.observation is not None
    leverage = evidence.observation * belief.covariance.diagonal()
    shown = (leverage * evidence.observation).sum(axis=1) + 1e-300
    shifts = np.abs(leverage / shown[:, None] * evidence.innovation[:, None]).max(axis=0)
    return np.diag(np.minimum(shifts, system.scale / 3) ** 2)
