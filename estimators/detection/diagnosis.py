"""Tells the causes apart, once the running test has said that there is one.

It is the same test over a stretch of recorded steps, with every onset and one more kind of cause:
a jump of a state, which stands for whatever the model knows nothing of.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from estimators.checkpoint import storable
from estimators.detection.glr import accumulate, whitener
from estimators.detection.noise import Noise
from estimators.system import System
from estimators.values import Array, Belief, Evidence

Kind = Literal["state", "parameter", "bias"]

# Scores are twice a log likelihood ratio. A lead of 6 is odds of 20 to 1.
LEAD = 6.0
# What the less expected kinds of cause must make up for.
HANDICAP = 10.0
PATIENCE = 8
_MOST_ONSETS = 96
# A step that would have scored less than this so far cannot be ruled out.
_INVISIBLE = 0.5


class Moment(NamedTuple):
    """One frame: the belief before it, and the filter's steps through it."""

    time: float
    before: Belief
    steps: Sequence[Evidence]
    settling: bool


@storable
class Cause(NamedTuple):
    """One explanation.

    time      the first frame that shows it; `began` is the best guess of when it happened
    was       the (value, variance) of each estimated parameter before it
    spreads   how far to widen each state or parameter, or this channel's offset, in response
    settling  whether it falls in a start-up or an outage, where a wrong state is to be expected
    """

    kind: Kind
    name: str
    time: float
    began: float
    size: float
    score: float
    was: Mapping[str, tuple[float, float]]
    spreads: Mapping[str, float]
    settling: bool


class Finding(NamedTuple):
    """`causes` has the chosen one first. The next `rivals` of them cannot be told from it.

    wait  whether a few more frames will tell
    fits  whether the chosen one accounts for most of what was seen
    """

    causes: list[Cause]
    rivals: int
    wait: bool
    fits: bool


def diagnose(system: System, moments: Sequence[Moment], noise: Sequence[Noise]) -> Finding:
    case = _Evidence(system, moments, noise)
    columns = sorted(case.best_columns(), key=lambda column: -case.score[column])
    best = columns[0]
    misfit, readings = case.misfit(best)
    # Where even the best cause fits badly, so that the model is off, a lead means less.
    lead = LEAD * max(1.0, misfit / max(readings, PATIENCE) - 1)
    if case.kind(best) == "bias":
        lead *= 2  # The first frames of a ramp look like an offset that began a little later.
    close = [column for column in columns if case.score[column] > case.score[best] - lead]
    lasting = [column for column in close if case.separation(best, column) < LEAD]
    # With nothing to choose between them, blame the reactor: ignoring a real change is the worse mistake.
    chosen = next((column for column in lasting if case.kind(column) == "parameter"), best)
    columns.sort(key=lambda column: (column != chosen, column not in close))
    fits = misfit - readings < max(20.0, case.score[best] / 2)
    return Finding([case.cause(column) for column in columns], len(close) - 1, close != lasting, fits)


class _Evidence:
    """The test's sums over the moments. Columns go by onset, then by cause."""

    def __init__(self, system: System, moments: Sequence[Moment], noise: Sequence[Noise]) -> None:
        self._system, self._moments = system, moments
        self._weight = 1.0
        online = [i for i, channel in enumerate(system.channels) if not channel.lab]
        self._names = [*system.names[: system.modelled], *(system.channels[i].name for i in online)]
        self._width: int = len(self._names)
        width = self._width
        # The latest frames each, and earlier ones evenly.
        recent = max(0, len(moments) - _MOST_ONSETS // 3)
        self._onsets: list[int] = [
            *range(0, recent, 1 + recent // (2 * _MOST_ONSETS // 3)),
            *range(recent, len(moments)),
        ]
        self._table = table = np.zeros((system.size + 2, width * len(self._onsets)))
        self._direct = np.zeros((len(system.channels), table.shape[1]))
        self._squares, self._readings = np.zeros(len(moments)), np.zeros(len(moments))
        self._latest: Evidence | None = None
        first_column = {onset: slot * width for slot, onset in enumerate(self._onsets)}
        for k, moment in enumerate(moments):
            if (first := first_column.get(k)) is not None:
                table[: system.modelled, first : first + system.modelled] = np.eye(system.modelled)
                self._direct[online, range(first + system.modelled, first + width)] = 1
            for step in moment.steps:
                assert step.transition is not None
                table[:-2] = step.transition @ table[:-2]
                if len(step.channels):
                    read = [noise[i] for i in step.channels]
                    white = accumulate(table, step, self._direct[step.channels], read, tame=False)
                    self._squares[k] += sum(each.weight * z * z for each, z in zip(read, white, strict=True))
                    self._readings[k] += len(white)
                    if step.channels[0] in online and k >= len(moments) - 2:
                        self._latest, self._weight = step, min(each.weight for each in read)
        d, c = table[-2], table[-1] + 1e-300
        self.size = np.clip(d / c, *self._plausible(moments[0].before.mean))
        self._explained = 2 * self.size * d - self.size**2 * c
        self.score = self._explained - [self._handicap(column) for column in range(len(d))]

    def _plausible(self, mean: Array) -> tuple[Array, Array]:
        """Without these bounds, a huge step in something that hardly shows would explain anything."""
        system, n = self._system, self._system.modelled
        mean = mean[:n]
        most = 3 * np.maximum(np.abs(mean), system.scale[:n])
        # Twice the way to a bound, as the size is that of a linear model.
        down = np.maximum(-most, 2 * (system.low[:n] - mean))
        up = np.minimum(most, 2 * (system.high[:n] - mean))
        free = np.full(self._width - n, math.inf)
        return np.tile([*down, *-free], len(self._onsets)), np.tile([*up, *free], len(self._onsets))

    def _handicap(self, column: int) -> float:
        return 0.0 if (self.kind(column) == "state") == self._moment(column).settling else HANDICAP

    def _moment(self, column: int) -> Moment:
        return self._moments[self._onsets[column // self._width]]

    def kind(self, column: int) -> Kind:
        i = column % self._width
        return "state" if i < self._system.states else "parameter" if i < self._system.modelled else "bias"

    def best_columns(self) -> list[int]:
        """Each cause with its likeliest onset."""
        slots = self.score.reshape(-1, self._width).argmax(axis=0)
        return [int(slot) * self._width + cause for cause, slot in enumerate(slots)]

    def misfit(self, column: int) -> tuple[float, float]:
        """The chi-square that a cause leaves since its onset, and its degrees of freedom."""
        since = slice(self._onsets[column // self._width], None)
        return float(self._squares[since].sum() - self._explained[column]), float(self._readings[since].sum())

    def separation(self, one: int, other: int) -> float:
        """The lead that the true one of two causes can be expected to gain within our patience."""
        if not (step := self._latest):
            return 0.0
        A, H, K, L = step.transition, step.observation, step.gain, whitener(step.covariance)
        assert A is not None and H is not None and K is not None
        sizes = self.size[[one, other]] * [1, -1]
        error = self._table[:-2, [one, other]] @ sizes
        direct = self._direct[step.channels][:, [one, other]] @ sizes
        total = 0.0
        for _ in range(PATIENCE):
            error = A @ error
            shown = H @ error + direct
            total += float(np.square(L @ shown).sum())
            error = error - K @ shown
        return total * self._weight

    def cause(self, column: int) -> Cause:
        system, moment, kind = self._system, self._moment(column), self.kind(column)
        i, size = column % self._width, float(self.size[column])
        mean, variance = moment.before.mean, moment.before.covariance.diagonal()
        parameters = range(system.states, system.modelled)
        spreads = {self._names[i]: abs(size) if kind == "bias" else self._safe(i, abs(size), mean)}
        began = moment.time
        if kind == "parameter":
            # One change can hide another, so those that would not have shown yet are suspected too.
            share = spreads[self._names[i]] / system.scale[i]
            for j in parameters:
                spread = self._safe(j, min(share, 1.0) * system.scale[j], mean)
                if j != i and self._table[-1, column - i + j] * spread**2 < _INVISIBLE:
                    spreads[self._names[j]] = math.sqrt(max(0.0, spread**2 - variance[j]))
            if not any(step.observation is not None and self._reads(step, i) for step in moment.steps):
                began = moment.before.time  # It acts through the states, which takes an interval.
        was = {self._names[j]: (float(mean[j]), float(variance[j])) for j in parameters}
        score = float(self.score[column])
        return Cause(kind, self._names[i], moment.time, began, size, score, was, spreads, moment.settling)

    def _reads(self, step: Evidence, unknown: int) -> bool:
        assert step.observation is not None
        shown = step.observation[:, unknown] * self._system.scale[unknown]
        return bool((shown**2 > step.covariance.diagonal()).any())

    def _safe(self, unknown: int, spread: float, mean: Array) -> float:
        """Small enough that the sigma points of a positive quantity stay positive."""
        system = self._system
        if system.low[unknown] < 0:
            return float(spread)
        room = max(mean[unknown], 0.05 * system.scale[unknown])
        return float(min(spread, room / max(3.0, math.sqrt(system.size))))
