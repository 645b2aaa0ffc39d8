"""The generalised likelihood ratio test of Willsky and Jones (IEEE Trans. Autom. Control 21, 1976).

A column stands for a step in one unknown at one onset. E holds the error that a unit step would have left in
the estimate. For each step of the filter:

    E = A E;  G = H E;  d += G' inv(S) innovation;  c += diag(G' inv(S) G);  E -= K G

The data say that the step is d/c, with the variance 1/c. Drift is a run of small steps, so d and c also
tell whether a drift is set too high or too low.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from estimators import kernels
from estimators.checkpoint import storable
from estimators.hypotheses.settings import SETTINGS
from estimators.values import Array, Belief, Evidence

# Onsets thin out with age. Odd frames are on level 0, every other one of the rest on level 1, and so on.
# Each level has slots for its last two frames. Further slots are for the times of the last lab samples.
_LEVELS, _LAB_SLOTS = 7, 3
SLOTS = 2 * _LEVELS + _LAB_SLOTS
# Slots of lower levels are given up too soon to say much of a drift.
_FIRST_LASTING_SLOT = 6


class Expired(NamedTuple):
    """A slot that was given up: `d` and `c` by unknown, and the seconds of drift that it stands for."""

    d: Array
    c: Array
    span: float


@storable("StepTest")
class StepTest(NamedTuple):
    """`table` is E above the rows d and c, with a column for each unknown in each slot.

    onsets    each slot's time, NaN while it is unused; `before` has the unknowns' means at that time
    frames    how many frames have been given a slot, and `samples` how many lab samples
    began     when this test began
    """

    table: Array
    onsets: Array
    before: tuple[Array, ...]
    began: float
    frames: int = 0
    samples: int = 0

    @classmethod
    def begin(cls, belief: Belief) -> "StepTest":
        n = len(belief.mean)
        empty = cls(
            np.zeros((n + 2, SLOTS * n)), np.full(SLOTS, math.nan), (belief.mean,) * SLOTS, belief.time
        )
        return empty.opened(belief, after_lab=True)[0]

    def opened(self, belief: Belief, after_lab: bool = False) -> tuple["StepTest", Expired | None]:
        """A copy in which the belief's time is an onset, and what the slot for that held."""
        frames, samples = self.frames + (not after_lab), self.samples + after_lab
        if after_lab:
            slot, slots = 2 * _LEVELS + samples % _LAB_SLOTS, _LAB_SLOTS
        else:
            level = min((frames & -frames).bit_length() - 1, _LEVELS - 1)
            slot, slots = 2 * level + (frames >> min(level + 1, _LEVELS - 1)) % 2, 2
        n, table, onsets = len(belief.mean), self.table.copy(), self.onsets.copy()
        columns, expired = slice(slot * n, (slot + 1) * n), None
        if slot >= _FIRST_LASTING_SLOT and (age := belief.time - onsets.item(slot)) > 0:
            expired = Expired(self.table[n, columns], self.table[n + 1, columns], age / slots)
        table[:, columns] = 0
        table.ravel()[slot * n : n * SLOTS * n : SLOTS * n + 1] = 1
        onsets[slot] = belief.time
        before = (*self.before[:slot], belief.mean, *self.before[slot + 1 :])
        return StepTest(table, onsets, before, self.began, frames, samples), expired

    def after(self, evidence: Evidence, whitener: Array, white: Array, library: Any = None) -> "StepTest":
        """With one step of the filter taken in. `white` is its innovation times `whitener`.

        `library` is that of the kernels, if there is one.
        """
        A, H, K = evidence.transition, evidence.observation, evidence.gain
        assert A is not None and H is not None and K is not None
        E, table = self.table[:-2], np.empty_like(self.table)
        if library and A.shape == (len(E), len(E)) and H.shape == K.T.shape == (len(white), len(E)):
            given = map(kernels.raw, (A, H, K, whitener, white))
            tables = map(kernels.address, (self.table, table))
            if not library.step_test(len(E), len(white), table.shape[1], *given, *tables):
                return StepTest(table, *self[1:])
        HA = H.dot(A)
        np.dot(A - K.dot(HA), E, out=table[:-2])
        W = whitener.dot(HA).dot(E)
        np.add(self.table[-2], white.dot(W), out=table[-2])
        np.add(self.table[-1], np.einsum("ij,ij->j", W, W), out=table[-1])
        return StepTest(table, *self[1:])

    def fires(self) -> bool:
        d = self.table[-2]
        return bool((d * d - SETTINGS.surprising**2 * self.table[-1]).max() > 0)

    def without(self, unknowns: list[int]) -> "StepTest":
        """With these causes taken out, as each is followed by an explanation of its own."""
        table = self.table.copy()
        table.reshape(len(table), SLOTS, -1)[:, :, unknowns] = 0
        return self._replace(table=table)

    def last_sample(self) -> int:
        """The slot of the last lab sample, or of the beginning."""
        return 2 * _LEVELS + self.samples % _LAB_SLOTS

    def spans(self) -> Array:
        """The seconds that each slot stands for: those nearer to its onset than to another."""
        order = np.argsort(self.onsets)[: np.isfinite(self.onsets).sum()]
        spans = np.zeros(SLOTS)
        if len(order) > 1:
            spans[order] = np.gradient(self.onsets[order])
        return spans


class Posterior(NamedTuple):
    """Of a step, by the Gaussian of its prior, slot and unknown. `odds` are logs, against no step."""

    odds: Array
    size: Array
    variance: Array


def posterior(
    test: StepTest, chances: Array, typical: Array, room: tuple[Array, Array], back: Array
) -> Posterior:
    """`chances` has the prior probability by slot and unknown, and `room` the least and greatest steps.

    `back` is the step that would take an earlier one back, or NaN. It is as likely as all others together.
    """
    d, c = test.table[-2:].reshape(2, SLOTS, -1)
    multiples, weights = np.array(SETTINGS.step_sizes).T[:, :, None] * np.ones(len(back))
    may_return, back = np.isfinite(back), np.nan_to_num(back)
    weights = np.vstack((weights, may_return))[:, None]
    centre = np.vstack((0 * multiples, back))[:, None]
    prior_variance = np.vstack((multiples * typical, np.hypot(back, typical) / 10))[:, None] ** 2
    variance = prior_variance / (1 + c * prior_variance)
    free = centre + (d - c * centre) * variance
    size = np.clip(free, *room)
    # Twice the room counts as possible, since the size is that of a linear model.
    beyond = free - np.clip(free, 2 * room[0], 2 * room[1])
    fit = centre * (2 * d - c * centre) + (d - c * centre) ** 2 * variance
    support = (fit - beyond**2 / variance + np.log(variance / prior_variance)) / 2
    # A step that the data do not speak for is left to the test. Its vast prior would swamp a Gaussian.
    with np.errstate(divide="ignore"):
        return Posterior(np.log(weights * chances * (support > 1)) + support, size, variance)
