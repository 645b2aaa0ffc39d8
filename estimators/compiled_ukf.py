"""The UKF's usual step as one call of machine code, since on small models NumPy's overhead is most of it.

This is a short cut and nothing more: ukf.py defines the filter, and takes every step that is not usual.
"""

import functools
import itertools
import math

import casadi
import numpy as np

from estimators.ukf import UnscentedKalmanFilter
from estimators.values import Belief, Evidence, Frame
from plant_models.compilation import Workspace, machine_code
from plant_models.tracing import SYMBOLS_LOCK

# Beyond this the arithmetic outweighs the overhead, and BLAS does it better.
_MOST_UNKNOWNS = 14


class CompiledUnscentedKalmanFilter(UnscentedKalmanFilter):
    """A usual step reads just the online channels, which are states, and needs one trial step."""

    def step(self, belief: Belief, frame: Frame) -> tuple[Belief, Evidence]:
        system, work = self.system, self._workspace
        channels, H, _, R = system.select(frame.readings)
        n, m = system.size, len(channels)
        start = system.model_time(belief.time)
        span = system.model_time(frame.time) - start
        if not (work and span > 0 and channels is self._online):
            return super().step(belief, frame)
        variance = system.reading_variance(frame) if R is None or frame.doubt is not None else R.diagonal()
        given = (
            belief.mean,
            belief.covariance.ravel(),
            frame.readings[:m],
            variance,
            frame.inputs,
            (start, span),
        )
        np.concatenate(given, out=work.points[0])
        work.evaluate()
        if work.worst.item() > 1:
            return super().step(belief, frame)
        results = work.results[0].copy()
        mean, innovation, P, A, S, K = [results[part] for part in self._parts]
        evidence = Evidence(
            channels, innovation, S.reshape(m, m), results.item(-1), A.reshape(n, n), H, K.reshape(n, m)
        )
        return Belief(frame.time, mean, P.reshape(n, n), belief.memory), evidence

    @functools.cached_property
    def _workspace(self) -> Workspace | None:
        system = self.system
        self._online, H, linear, _ = system.select(
            np.array([math.nan if c.lab else 0 for c in system.channels])
        )
        n, m = system.size, len(self._online)
        small = system.size == system.modelled <= _MOST_UNKNOWNS
        if not (system.model.rates and small and linear and m and self._online[-1] == m - 1):
            return None
        with SYMBOLS_LOCK:
            shape = tuple(system.columns.tolist()), tuple(H.argmax(axis=1).tolist())
            function = machine_code(_usual_step(system.dynamics.trial_step(), *shape))
        if not function:
            return None
        ends = itertools.accumulate([0, n, m, n * n, n * n, m * m, n * m])
        self._parts = list(itertools.starmap(slice, itertools.pairwise(ends)))
        work = Workspace(function, 1)
        tuning = self.offsets[1, :1], self.mean_weights, self.covariance_weights, system.drift**2 / 3600
        work.context[:] = np.concatenate((*tuning, system.low, system.high, system.constants))
        return work


@functools.lru_cache(maxsize=64)
def _usual_step(
    trial_step: casadi.Function, columns: tuple[int, ...], read: tuple[int, ...]
) -> casadi.Function:
    """`columns` places the unknowns in the model's point, and `read` lists those that are measured."""
    n, m, count = len(columns), len(read), 2 * len(columns) + 1
    given, (mean, P, y, variance, context) = _symbols(n, n * n, m, m, trial_step.numel_in(1))
    tuning, (reach, w_mean, w_covariance, noise, low, high, constants) = _symbols(
        1, count, count, n, n, n, trial_step.numel_in(0)
    )
    L, L_inverse = _cholesky(n)(casadi.reshape(P, n, n))
    points = casadi.repmat(constants, 1, count)
    points[columns, :] = casadi.repmat(mean, 1, count) + reach * casadi.horzcat(casadi.MX.zeros(n), L, -L)
    moved, errors = trial_step.map(count, [False, True], [False, False])(points, context)

    x = moved[columns, :] @ w_mean
    deviations = moved[columns, :] - casadi.repmat(x, 1, count)
    P = (deviations * casadi.repmat(w_covariance.T, n)) @ deviations.T + casadi.diag(noise * context[-1])
    A = (deviations[:, 1 : n + 1] - deviations[:, n + 1 :]) @ L_inverse / (2 * reach)

    innovation, HP, S = y - x[read, :], P[read, :], P[read, read] + casadi.diag(variance)
    root, whiten = _cholesky(m)(S)
    K = (whiten @ HP).T @ whiten
    x, P = x + K @ innovation, P - K @ HP
    log_determinant = 2 * casadi.sum1(casadi.log(casadi.diag(root)))
    log_likelihood = -(casadi.sumsqr(whiten @ innovation) + log_determinant + m * math.log(2 * math.pi)) / 2

    bounded = casadi.fmin(casadi.fmax(x, low), high)
    results = casadi.vertcat(bounded, innovation, *(casadi.vec(M.T) for M in (P, A, S, K)), log_likelihood)
    # Anything that is not finite makes the sum NaN, and fmin makes that an error too large to accept.
    error = casadi.fmin(casadi.mmax(errors) + 0.5 * (casadi.sum1(results) * 1e-300) ** 2, 1e30)
    return casadi.Function("usual_step", [given, tuning], [casadi.densify(results), error])


def _symbols(*sizes: int) -> tuple[casadi.MX, list[casadi.MX]]:
    whole = casadi.MX.sym("whole", sum(sizes))
    return whole, casadi.vertsplit(whole, [0, *itertools.accumulate(sizes)])


def _cholesky(size: int) -> casadi.Function:
    """The lower triangle L with L L' = M, and its inverse. They hold NaN unless M is positive definite."""
    M, L, inverse = casadi.SX.sym("M", size, size), casadi.SX.zeros(size, size), casadi.SX.eye(size)
    for i in range(size):
        remainder = M[i:, i] - L[i:, :] @ L[i, :].T
        L[i:, i] = remainder / casadi.sqrt(remainder[0])
        inverse[i, :] = (inverse[i, :] - L[i, :i] @ inverse[:i, :] if i else inverse[i, :]) / L[i, i]
    return casadi.Function(f"cholesky_{size}", [M], [L, casadi.densify(inverse)])
