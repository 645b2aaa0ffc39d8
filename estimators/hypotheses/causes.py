"""What can step: every unknown. And how often and how far it does."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from estimators.checkpoint import storable
from estimators.errors.sources import Unknown
from estimators.hypotheses.settings import SETTINGS
from estimators.system import System
from estimators.values import Array


@storable("Experience")
class Experience(NamedTuple):
    """What the closed questions `since` that time came to.

    steps    by unknown, how many it has taken; `squares` has the sum of their squared sizes
    results  how many lab results have come, and `blunders` how many of them were wrong
    """

    since: float
    steps: Array
    squares: Array
    results: int = 0
    blunders: int = 0

    @property
    def blunder_chance(self) -> float:
        chance = (1 + self.blunders) / (1 / SETTINGS.blunder_chance + self.results)
        return max(chance, SETTINGS.outlier_chance)

    def after_step(self, cause: int, size: float) -> "Experience":
        this = np.arange(len(self.steps)) == cause
        return self._replace(steps=self.steps + this, squares=self.squares + this * size**2)


class Priors(NamedTuple):
    """Of one frame. The arrays have an entry per unknown.

    rate      its steps per second, and `routine` those that are normal for it and so no news
    typical   the typical size of a step
    wrong     the chance that it is far off at an onset up to `settling`, as after a start or a gap
    before    its value before a step that still stands, or NaN
    """

    rate: Array
    routine: Array
    typical: Array
    settling: float
    wrong: Array
    before: Array


class Causes:
    def __init__(self, system: System) -> None:
        unknowns = system.unknowns
        every = dict.fromkeys(("parameter", "measurement"), SETTINGS.step_every)
        every |= dict.fromkeys(("input", "state"), SETTINGS.failure_every)
        self.rate = 1 / np.array([every.get(each.kind, SETTINGS.breakdown_every) for each in unknowns])
        self._routine = np.array([each.variable.jumps / 3600 for each in unknowns])
        self._typical = np.array([_typical_step(system, each) for each in unknowns])
        self._at_start = SETTINGS.wrong_at_start * np.array([each.kind in every for each in unknowns])
        self._after_gap = self._at_start * (np.arange(system.size) < system.states)

    def priors(
        self,
        experience: Experience,
        time: float,
        settling: float,
        resumed: bool,
        standing: Mapping[int, float],
    ) -> Priors:
        """Each default counts as one event beside those that were seen. No rate falls below its default."""
        steps, squares = experience.steps, experience.squares
        rate = np.maximum(self.rate, (1 + steps) * self.rate / (1 + self.rate * (time - experience.since)))
        typical = np.maximum(self._typical, np.sqrt((self._typical**2 + squares) / (1 + steps)))
        before = np.full(len(rate), np.nan)
        before[list(standing)] = list(standing.values())
        wrong = self._after_gap if resumed else self._at_start
        return Priors(rate, self._routine, typical, settling, wrong, before)


def _typical_step(system: System, unknown: Unknown) -> float:
    size = SETTINGS.step_size * unknown.variable.reach
    if unknown.kind in ("input", "measurement") and unknown.gain_from is None:
        size /= 2
        for channel in system.channels:
            if channel.name == unknown.subject and not (channel.lab or channel.std.percent):
                size = max(size, channel.std.size)
    return max(size, unknown.std)
