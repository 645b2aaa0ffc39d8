"""Which responses matter. With many tags and few results, the best single choice is mostly chance.

So all plausible choices are averaged, by Gibbs sampling, and then the fewest responses are sought that
reproduce this average (projection; Piironen and Vehtari, 2017).
"""

import numpy as np
from scipy.linalg import solve_triangular

from estimators.identification.candidates import Candidates
from estimators.values import Array

# The prior standard deviations that a gain may have, in the assay's spreads for one of the tag's.
_SIZES = np.array([0.05, 0.15, 0.4, 1.0])
# Prior counts: of tags that do nothing, of those with each size, and of those with dynamics of their own.
_IDLE, _EACH_SIZE, _OWN_DYNAMICS = 4.0, 0.5, 2.0
# A tag may act in two ways, such as at once and again slowly. These are the odds of the second.
_SECOND_WAY = 0.25
MOST_TERMS = 12
# In chi-square: what a response must add. Each is one more tag that can fail, and one more gain to learn.
_LEAST_GAIN = 2.0
# A response must have this share of its variance to itself, or its gain could not be told from the others'.
_DISTINCT = 0.05


class GibbsSampler:
    """Each tag has two slots. A slot is idle, or has one of the tag's responses and a size of gain."""

    def __init__(self, candidates: Candidates) -> None:
        self._candidates, self._random = candidates, np.random.default_rng(0)
        tags = np.array([each.tag for each in candidates.responses])
        spans = [slice(*tags.searchsorted([tag, tag + 1])) for tag in np.unique(tags)]
        self._slots = [(span, odds) for odds in (1.0, _SECOND_WAY) for span in spans]
        self._chosen: dict[int, tuple[int, int]] = {}

    @property
    def columns(self) -> Array:
        """Those of the present choice, scaled so that their gains are standard normal."""
        which, sizes = self._present()
        scaled: Array = self._candidates.columns[:, which] * _SIZES[sizes]
        return scaled

    def run(self, Z: Array, z: Array, sweeps: int) -> Array:
        """The mean gain of each response, for the whitened columns `Z` and results `z`."""
        rows = np.ascontiguousarray(Z.T)
        squares, fits, mean = np.square(rows).sum(axis=1), rows @ z, np.zeros(len(rows))
        for _ in range(sweeps):
            for slot in self._random.permutation(len(self._slots)).tolist():
                self._chosen.pop(slot, None)
                self._draw(slot, rows, squares, fits)
            which, sizes = self._present()
            information = rows[which] @ rows[which].T + np.diag(_SIZES[sizes] ** -2)
            np.add.at(mean, which, np.linalg.solve(information, fits[which]) / sweeps)
        return mean

    def _present(self) -> tuple[list[int], list[int]]:
        return [each[0] for each in self._chosen.values()], [each[1] for each in self._chosen.values()]

    def _draw(self, slot: int, rows: Array, squares: Array, fits: Array) -> None:
        """One slot given the others, with all gains integrated out."""
        (span, odds), (which, sizes) = self._slots[slot], self._present()
        candidates, S, q = self._candidates, squares[span], fits[span]
        if which:
            root = np.linalg.cholesky(rows[which] @ rows[which].T + np.diag(_SIZES[sizes] ** -2))
            shared = np.column_stack((rows[which] @ rows[span].T, fits[which]))
            B = solve_triangular(root, shared, lower=True, check_finite=False)
            S, q = np.maximum(S - np.square(B[:, :-1]).sum(axis=0), 0), q - B[:, -1] @ B[:, :-1]
        # Tags tend to share their dynamics and their sizes, so the priors follow the other slots.
        dynamics = np.bincount(candidates.dynamics[which], minlength=len(candidates.chances))
        response = (dynamics + _OWN_DYNAMICS * candidates.chances)[candidates.dynamics[span]]
        idle = _IDLE + max(len(self._slots) * (1 + _SECOND_WAY) / 2 - len(which), 0)
        size = odds * (np.bincount(np.array(sizes, int), minlength=len(_SIZES)) + _EACH_SIZE) / idle
        variance = _SIZES[:, None] ** 2
        evidence = (variance * q**2 / (1 + variance * S) - np.log1p(variance * S)) / 2
        log_odds = np.append(evidence + np.log(np.outer(size, response / response.sum())), 0.0)
        weights = np.exp(log_odds - log_odds.max()).cumsum()
        drawn = int(weights.searchsorted(self._random.random() * weights[-1]))
        if drawn < len(weights) - 1:
            self._chosen[slot] = span.start + drawn % len(S), drawn // len(S)


def project(Z: Array, gains: Array) -> tuple[list[int], Array, Array]:
    """The fewest columns that do what `gains` do with all; their gains; and those gains' uncertainties."""
    seen = np.flatnonzero(gains)
    X, target = Z[:, seen], Z @ gains
    ridge = _SIZES[-1] ** -2

    def solved(chosen: list[int]) -> tuple[Array, Array]:
        covariance = np.linalg.inv(X[:, chosen].T @ X[:, chosen] + ridge * np.eye(len(chosen)))
        return covariance @ X[:, chosen].T, covariance

    def best_addition(chosen: list[int]) -> list[int]:
        rest = X - X[:, chosen] @ (solved(chosen)[0] @ X)
        own = np.einsum("ij,ij->j", rest, X)
        gain = (target @ rest) ** 2 / (own + ridge) * (own > _DISTINCT * np.square(X).sum(axis=0))
        gain[chosen] = 0
        return [int(gain.argmax())] * bool(gain.any())

    def misfit(chosen: list[int]) -> float:
        return float(np.square(target - X[:, chosen] @ (solved(chosen)[0] @ target)).sum())

    chosen: list[int] = []
    while len(chosen) < MOST_TERMS and len(seen):
        more = chosen + best_addition(chosen)
        for _ in range(len(more)):  # an earlier choice may have stood in for this one
            more = more[1:] + (best_addition(more[1:]) or more[:1])
        if len(more) == len(chosen) or misfit(chosen) - misfit(more) < _LEAST_GAIN:
            break
        chosen = more
    inverse, covariance = solved(chosen)
    return seen[chosen].tolist(), inverse @ target, np.sqrt(covariance.diagonal())
