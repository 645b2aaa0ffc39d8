"""Scores every cause at every onset over a stretch of recorded steps.

It is the test of glr.py with more onsets and one more kind of cause: a jump of a state, which stands for
whatever the model knows nothing of. A score is twice a log likelihood ratio.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from estimators.detection.glr import accumulate, whitener
from estimators.detection.noise import Noise
from estimators.system import System
from estimators.values import Array, Belief, Evidence

Kind = Literal["state", "parameter", "bias"]

# Taken off the score of the less expected kinds of cause: a state as a rule, the others while settling.
HANDICAP = 10.0
_MOST_ONSETS = 96


class Moment(NamedTuple):
    """One frame: the belief before it, and the filter's steps through it."""

    time: float
    before: Belief
    steps: Sequence[Evidence]
    settling: bool


class Hypotheses:
    """A hypothesis is a column: one cause with one onset. Columns go by onset, then by cause.

    names  the causes: the states, the estimated parameters, then an offset of each online channel
    size   each column's most likely step; `score` is its score
    """

    def __init__(self, system: System, moments: Sequence[Moment], noise: Sequence[Noise]) -> None:
        self._system, self._moments = system, moments
        online = [i for i, channel in enumerate(system.channels) if not channel.lab]
        self.names = [*system.names[: system.modelled], *(system.channels[i].name for i in online)]
        self._causes = len(self.names)
        self._onsets = _onsets(len(moments))
        # As in glr.py: E above the rows d and c, and B.
        self._table = np.zeros((system.size + 2, self._causes * len(self._onsets)))
        self._direct = np.zeros((len(system.channels), self._table.shape[1]))
        # For each moment, the chi-square of its readings and their number.
        self._squares, self._readings = np.zeros(len(moments)), np.zeros(len(moments))
        # A recent step with online readings, which stands for those to come, and what its noise counts for.
        self._latest: Evidence | None = None
        self._weight = 1.0
        self._accumulate(online, noise)
        d, c = self._table[-2], self._table[-1] + 1e-300
        self.size = np.clip(d / c, *self._plausible(moments[0].before.mean))
        self._explained = 2 * self.size * d - self.size**2 * c
        self.score = self._explained - [self._handicap(column) for column in range(len(d))]

    def cause(self, column: int) -> int:
        """Its place in `names`."""
        return column % self._causes

    def kind(self, column: int) -> Kind:
        i = self.cause(column)
        return "state" if i < self._system.states else "parameter" if i < self._system.modelled else "bias"

    def onset(self, column: int) -> Moment:
        return self._moments[self._onsets[column // self._causes]]

    def best_columns(self) -> list[int]:
        """Each cause with its likeliest onset."""
        slots = self.score.reshape(-1, self._causes).argmax(axis=0)
        return [int(slot) * self._causes + cause for cause, slot in enumerate(slots)]

    def score_if(self, column: int, cause: int, size: float) -> float:
        """What a true step of `size` in another cause, at this column's onset, would have scored."""
        return float(self._table[-1, column - self.cause(column) + cause] * size**2)

    def misfit(self, column: int) -> tuple[float, float]:
        """The chi-square that a cause leaves since its onset, and its degrees of freedom."""
        since = slice(self._onsets[column // self._causes], None)
        return float(self._squares[since].sum() - self._explained[column]), float(self._readings[since].sum())

    def separation(self, one: int, other: int, frames: int) -> float:
        """The lead in score that the true one of two columns should gain in so many more frames."""
        if not (step := self._latest):
            return 0.0
        A, H, K, L = step.transition, step.observation, step.gain, whitener(step.covariance)
        assert A is not None and H is not None and K is not None
        sizes = self.size[[one, other]] * [1, -1]
        error = self._table[:-2, [one, other]] @ sizes
        direct = self._direct[step.channels][:, [one, other]] @ sizes
        total = 0.0
        for _ in range(frames):
            error = A @ error
            shown = H @ error + direct
            total += float(np.square(L @ shown).sum())
            error = error - K @ shown
        return total * self._weight

    def _accumulate(self, online: list[int], noise: Sequence[Noise]) -> None:
        table, n = self._table, self._system.modelled
        first_column = {onset: slot * self._causes for slot, onset in enumerate(self._onsets)}
        for k, moment in enumerate(self._moments):
            if (first := first_column.get(k)) is not None:
                table[:n, first : first + n] = np.eye(n)
                self._direct[online, range(first + n, first + self._causes)] = 1
            for step in moment.steps:
                assert step.transition is not None
                table[:-2] = step.transition @ table[:-2]
                if len(step.channels):
                    read = [noise[i] for i in step.channels]
                    white = accumulate(table, step, self._direct[step.channels], read, tame=False)
                    self._squares[k] += sum(each.weight * z * z for each, z in zip(read, white, strict=True))
                    self._readings[k] += len(white)
                    if step.channels[0] in online and k >= len(self._moments) - 2:
                        self._latest, self._weight = step, min(each.weight for each in read)

    def _plausible(self, mean: Array) -> tuple[Array, Array]:
        """Bounds on the sizes. Without them, a huge step in what hardly shows would explain anything."""
        system, n = self._system, self._system.modelled
        mean = mean[:n]
        most = 3 * np.maximum(np.abs(mean), system.scale[:n])
        # Twice the way to a bound, as the size is that of a linear model.
        down = np.maximum(-most, 2 * (system.low[:n] - mean))
        up = np.minimum(most, 2 * (system.high[:n] - mean))
        free = np.full(self._causes - n, math.inf)
        return np.tile([*down, *-free], len(self._onsets)), np.tile([*up, *free], len(self._onsets))

    def _handicap(self, column: int) -> float:
        expected = (self.kind(column) == "state") == self.onset(column).settling
        return 0.0 if expected else HANDICAP


def _onsets(moments: int) -> list[int]:
    """Each of the latest moments, and earlier ones evenly."""
    recent = max(0, moments - _MOST_ONSETS // 3)
    return [*range(0, recent, 1 + recent // (2 * _MOST_ONSETS // 3)), *range(recent, moments)]
