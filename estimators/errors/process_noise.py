"""The covariance that one step adds: drift, the error of a predicted move, and noise on the inputs.

With F the model's slopes, white noise of intensity q leaves the integral of exp(F s) q exp(F' s) ds over
the step, so a fast state forgets most of it. An input's noise holds for the whole step.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm

from estimators import kernels
from estimators.errors.defaults import ERROR_LIFETIME_HOURS, MOTION_ERROR
from estimators.errors.sources import Unknown
from estimators.setup import Setup
from estimators.values import Array, Frame, Indices
from plant_models.dynamics import Dynamics

# The linearisation of an unstable model says nothing beyond this growth of a state.
MOST_GROWTH = 1e3


class ProcessNoise:
    """`columns` places the leading unknowns in the model's point. One thread at a time.

    By state, `motion` is the squared share of a move that may be wrong, and `reach` how far it may move.
    """

    def __init__(
        self, setup: Setup, unknowns: Sequence[Unknown], dynamics: Dynamics, columns: Indices
    ) -> None:
        model, states = setup.model, unknowns[: len(setup.model.states)]
        self._dynamics, self._columns = dynamics, columns.astype(np.int64)
        self._size, self._states = len(unknowns), len(states)
        self._per_second = np.array([each.drift**2 / 3600 for each in unknowns])
        self._reverts = np.array([each.reverts for each in unknowns])
        self._scale = np.array([each.variable.scale for each in unknowns])
        self.reach = np.array([each.variable.reach for each in states], float)
        self._low = np.array([each.variable.bounds[0] for each in states], float)
        self.motion = np.array([MOTION_ERROR**2 * bool(setup.errors.model and each.drift) for each in states])
        noise = [setup.errors.input_noise.get(name) for name in model.inputs]
        terms = [
            (each.size / 100, each.zero, 0) if each and each.percent else (0, 0, each.size if each else 0)
            for each in noise
        ]
        self._noisy_inputs, self._input_noise = any(noise), np.array(terms, float).reshape(-1, 3).T
        self._exact_inputs = np.zeros(len(noise))
        self.over = functools.lru_cache(4)(self._over)
        self._fixed = [each.tobytes() for each in (self._columns, self.motion, self.reach, self._low)]
        self._library = model.rates and kernels.library()
        self._result = kernels.Buffer(self._size, self._size)

    def _over(self, span: float) -> tuple[Array, Array]:
        """The share of each deviation that outlasts the span, and each drift's variance per second."""
        lifetimes = span / (3600 * ERROR_LIFETIME_HOURS)
        saturation = -math.expm1(-2 * lifetimes) / (2 * lifetimes) if lifetimes else 1.0
        kept = np.where(self._reverts, math.exp(-lifetimes), 1.0)
        return kept, self._per_second * np.where(self._reverts, saturation, 1.0)

    def __call__(self, point: Array, frame: Frame, time: float, span: float) -> Array:
        """Over the `span` seconds up to the model's `time`, linearised at the `point` reached then."""
        return self.of(point, frame.inputs, time, span, *self.levels(frame, span))

    def levels(self, frame: Frame, span: float) -> tuple[Array, Array]:
        """Each drift's variance per second, and each input's variance."""
        q, input_variance = self.over(span)[1], self._exact_inputs
        if self._noisy_inputs:
            share, zero, std = self._input_noise
            input_variance = (std + share * (frame.inputs - zero)) ** 2
        if scales := frame.noise:
            q = q * scales.drifts
            input_variance = input_variance if scales.inputs is None else input_variance + scales.inputs
        return q, input_variance

    def of(
        self, point: Array, inputs: Array, time: float, span: float, q: Array, input_variance: Array | None
    ) -> Array:
        """For the intensities `q`. With None for `input_variance` it is that of the drifts alone."""
        n, size, moving = self._states, self._size, input_variance is not None
        variance = self._exact_inputs if input_variance is None else input_variance
        table = self._dynamics.slopes(point, inputs, time)
        if library := self._library:
            sizes = size, n, len(self._columns), len(point), len(inputs), moving
            given = table.tobytes(), point.tobytes(), q.tobytes(), variance.tobytes(), *self._fixed
            if not library.process_noise(*sizes, span, MOST_GROWTH, *given, self._result.address):
                return self._result.array.copy()
        table = np.where(np.isfinite(table), table, 0.0)
        # Over the unknowns and then the inputs, each in its own scale.
        scale = np.concatenate((self._scale, np.ones(len(inputs))))
        F = np.zeros((len(scale), len(scale)))
        F[:n, : len(self._columns)], F[:n, size:] = table[:, 1 + self._columns], table[:, 1 + len(point) :]
        q = np.concatenate((q, self._exact_inputs))
        if self._dynamics.model.rates and moving:
            q[:n] += self._of_motion(table[:, 0], F.diagonal()[:n], point[:n])
        F, q = F * scale / scale[:, None], q / scale**2
        A, Q = self._continuous(F, q, span) if self._dynamics.model.rates else self._discrete(F, q, span)
        Q += (A[:, size:] * variance).dot(A[:, size:].T)
        added: Array = ((Q + Q.T) / 2 * np.outer(scale, scale))[:size, :size]
        return added

    def _of_motion(self, rates: Array, own_slopes: Array, states: Array) -> Array:
        """White noise that leaves about MOTION_ERROR of a move, however many steps the move takes."""
        pace = np.abs(own_slopes) + np.abs(rates) / (
            np.minimum(np.abs(states - self._low), self.reach) + 1e-100
        )
        intensity: Array = self.motion * rates**2 / (pace + 1e-100)
        return intensity

    def _continuous(self, F: Array, q: Array, span: float) -> tuple[Array, Array]:
        """By Van Loan's matrix exponential over a short step, which is then doubled."""
        n, size = self._states, len(F)
        fastest = np.sqrt(np.abs(F[:n, :n] * F[:n, :n].T)).sum(axis=1).max()
        doublings = max(0, math.frexp(2 * fastest * span)[1])
        both = expm(np.block([[-F, np.diag(q)], [np.zeros_like(F), F.T]]) * (span / 2**doublings))
        A = both[size:, size:].T
        Q = A.dot(both[:size, size:])
        for _ in range(doublings):
            if np.abs(A.diagonal()).max() < MOST_GROWTH:
                A, Q = A.dot(A), A.dot(Q).dot(A.T) + Q
        Q[n:, n:] = np.diag(q[n:] * span)
        return A, Q

    def _discrete(self, F: Array, q: Array, span: float) -> tuple[Array, Array]:
        """Each period's noise is added at its end. The periods are summed by their binary digits."""
        n, period = self._states, self._dynamics.period
        F[n:, n:] = np.eye(len(F) - n)
        A, Q, one = np.eye(len(F)), np.zeros_like(F), np.diag(q * period)
        for digit in f"{round(span / period):b}":
            if np.abs(A.diagonal()).max() < MOST_GROWTH:
                A, Q = A.dot(A), A.dot(Q).dot(A.T) + Q
                if digit == "1":
                    A, Q = F.dot(A), F.dot(Q).dot(F.T) + one
        Q[n:, n:] = np.diag(q[n:] * span)
        return A, Q
