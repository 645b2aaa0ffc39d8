"""What the tags leave unexplained: the lab's noise and blunders, upsets that fade, and a wandering bias.

The likelihood of a series is the product of that of each result given those before it. So to maximise it
is to validate forward in time, with gains that are learned along the way.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import minimize

from estimators.values import Array

# The prior of the logarithms of `Residuals`, for an assay whose spread is one.
_PRIOR_MEAN, _PRIOR_STD = np.log([0.15, 0.15, 3.0, 0.03, 0.04]), np.array([1.0, 1.5, 1.0, 1.2, 0.5])
_BOUNDS = np.log([(0.005, 3), (0.002, 3), (0.5, 50), (0.001, 3), (0.005, 0.3)])
_LEVEL_STD = 3.0
# The tags may miss this share of a move, as a sensor assumes of any model.
_MISSED_MOVE = 0.2
# A result this many standard deviations from what all the others say of it is a blunder, as 1 % are.
_BLUNDER, _BLUNDER_COST = 4.0, -math.log(0.01)


class Residuals(NamedTuple):
    """Standard deviations, in the assay's spreads, and times in the usual time between results.

    noise        of one result
    upset        of what the tags miss that fades
    memory       the time over which an upset fades
    level_drift  of the bias's change from one result to the next
    gain_drift   of each gain's change in that time, as a share of the gain
    """

    noise: float
    upset: float
    memory: float
    level_drift: float
    gain_drift: float


class ResidualModel:
    """A Gaussian process for the results `y` at `times`, in order and scaled as in `Residuals`.

    `blunder_variances` is added to each result's own. It is zero unless that result is a blunder.
    """

    def __init__(self, times: Array, y: Array) -> None:
        self.y, self.blunder_variances = y, np.zeros(len(y))
        self._apart = np.abs(times[:, None] - times)
        self._elapsed = np.minimum.outer(times, times) - times[0]
        self._missed: Array | float = 0.0
        self._gain_walk = np.zeros_like(self._elapsed)
        self._logarithms = _PRIOR_MEAN.copy()

    @property
    def residuals(self) -> Residuals:
        return Residuals(*np.exp(self._logarithms).tolist())

    def set_explained(self, explained: Array) -> None:
        """Takes the tags' part of each result. A share of each change in it counts as a lasting error."""
        moved = np.cumsum((_MISSED_MOVE * np.diff(explained, prepend=explained[0])) ** 2)
        self._missed = np.minimum.outer(moved, moved)

    def set_terms(self, terms: Array) -> None:
        """Lets the gains drift. `terms` has each chosen column, times the size of its gain."""
        self._gain_walk = terms @ terms.T * self._elapsed

    def whitened(self, columns: Array) -> tuple[Array, Array]:
        """The columns and the results, such that their residuals are independent and standard."""
        root = np.linalg.cholesky(self._covariance(self._logarithms)[0])
        both = solve_triangular(root, np.column_stack((columns, self.y)), lower=True, check_finite=False)
        return both[:, :-1], both[:, -1]

    def fit(self, columns: Array) -> float:
        """Fits the settings and blunders, for `columns` of standard normal gain. Gives the log posterior."""
        explained, cost = columns @ columns.T, 0.0
        bounds = [(low, high) for low, high in _BOUNDS.tolist()]
        for _ in range(8):
            found = minimize(
                self._cost,
                self._logarithms,
                (explained,),
                "L-BFGS-B",
                True,
                bounds=bounds,
                options={"ftol": 1e-4},
            )
            before, self._logarithms, cost = self.blunder_variances > 0, found.x, found.fun
            self._find_blunders(explained)
            if (before == (self.blunder_variances > 0)).all():
                break
        return -float(cost) - _BLUNDER_COST * np.count_nonzero(self.blunder_variances)

    def _find_blunders(self, explained: Array) -> None:
        """One at a time, since a blunder makes its neighbours look wrong too."""
        self.blunder_variances = np.zeros(len(self.y))
        precision = np.linalg.inv(self._covariance(self._logarithms)[0] + explained)
        for _ in range(len(self.y) // 10):
            pull, own = precision @ self.y, precision.diagonal()
            distance = np.where(self.blunder_variances > 0, 0, np.abs(pull) / np.sqrt(own))
            if distance[worst := distance.argmax()] < _BLUNDER:
                return
            self.blunder_variances[worst] = added = (pull[worst] / own[worst]) ** 2
            precision = precision - np.outer(precision[worst], precision[worst]) / (own[worst] + 1 / added)

    def _covariance(self, at: Array) -> tuple[Array, Array]:
        """That of the residuals for these logarithms of the settings, and the upsets' part of it."""
        noise, upset, memory, level_drift, gain_drift = np.exp(at).tolist()
        upsets = upset**2 * np.exp(self._apart * (-1 / memory))
        lasting = (
            _LEVEL_STD**2 + level_drift**2 * self._elapsed + gain_drift**2 * self._gain_walk + self._missed
        )
        return upsets + lasting + np.diag(noise**2 + self.blunder_variances), upsets

    def _cost(self, at: Array, explained: Array) -> tuple[float, Array]:
        """The negative log posterior, and its gradient."""
        covariance, upsets = self._covariance(at)
        root = cho_factor(covariance + explained, check_finite=False)
        precision = cho_solve(root, np.eye(len(self.y)), check_finite=False)
        pull, (noise, _, memory, level_drift, gain_drift) = precision @ self.y, np.exp(at).tolist()
        excess, away = precision - np.outer(pull, pull), (at - _PRIOR_MEAN) / _PRIOR_STD
        slopes = (
            noise**2 * excess.trace(),
            np.vdot(excess, upsets),
            np.vdot(excess, upsets * self._apart) / memory / 2,
            level_drift**2 * np.vdot(excess, self._elapsed),
            gain_drift**2 * np.vdot(excess, self._gain_walk),
        )
        cost = self.y @ pull / 2 + np.log(root[0].diagonal()).sum() + away @ away / 2
        return float(cost), np.array(slopes) + away / _PRIOR_STD
