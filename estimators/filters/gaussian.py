"""The Kalman recursion. Filters differ only in how they linearise the model around a Gaussian."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from estimators import kernels
from estimators.algebra import condition
from estimators.estimator import Estimator
from estimators.system import System
from estimators.values import Array, Belief, Evidence, Frame, Indices, StepError
from plant_models.tables import Table


class GaussianOptions(Table):
    iterations: int = Field(1, ge=1, le=50)
    """How often an update linearises the readings again around its own result. More helps after a jump."""
    lab_iterations: int = Field(4, ge=1, le=50)
    """The same for lab results, which often lie far from what was expected."""


class GaussianFilter(Estimator):
    Options: ClassVar[type[Table]] = GaussianOptions
    smooths = True

    def __init__(self, system: System, options: Any = None) -> None:
        super().__init__(system, options)
        self._library, self._limits = kernels.library(), (system.low.tobytes(), system.high.tobytes())
        self._updated = kernels.Buffer((system.size + len(system.channels) + 1) ** 2)

    @abstractmethod
    def propagate(self, belief: Belief, frame: Frame) -> tuple[Array, Array, Array]:
        """The mean and covariance at the frame's time before process noise, and the transition matrix."""

    def linearise(self, belief: Belief, frame: Frame, channels: Indices) -> tuple[Array, Array, Array]:
        """The expected readings, the observation matrix, and the covariance of what that leaves out."""
        expected, H = self.system.linearise_readings(belief.mean, frame, channels)
        return expected, H, np.zeros((len(channels), len(channels)))

    def step(self, belief: Belief, frame: Frame) -> tuple[Belief, Evidence]:
        return self.correct(*self.predict(belief, frame), frame)

    def predict(self, belief: Belief, frame: Frame) -> tuple[Belief, Array]:
        """The belief at the frame's time before its readings, and the transition matrix A."""
        if frame.time <= belief.time:
            return belief, np.eye(self.system.size)
        mean, P, A = self.propagate(belief, frame)
        P += self.system.process_noise(mean, belief.time, frame)
        return Belief(frame.time, mean, P, belief.memory), A

    def correct(self, prior: Belief, A: Array, frame: Frame) -> tuple[Belief, Evidence]:
        """The belief given the frame's readings. `A` only goes into the evidence."""
        system = self.system
        channels, H, linear, _ = system.select(frame.readings)
        if not len(channels):
            return self._checked(prior, prior.mean, prior.covariance), Evidence.of_no_readings(A)
        readings = frame.readings[channels]
        if linear:
            R = system.reading_noise(frame, prior.mean, prior.covariance)
            return self._update(prior, A, channels, readings - H.dot(prior.mean), H, R)
        around, lab = prior, system.channels[channels[-1]].lab
        passes = self.options.lab_iterations if lab else self.options.iterations
        for done in range(passes):
            # A wide prior can make the curvature seem to drown a reading, and then no pass gets closer.
            linearise = (GaussianFilter if done == 0 and passes > 1 else type(self)).linearise
            with np.errstate(invalid="ignore", over="ignore"):
                expected, H, left_out = linearise(self, around, frame, channels)
                undefined = ~np.isfinite(expected + H.sum(axis=1) + left_out.diagonal())
            if undefined.any() and done:
                # The reading itself has led there. Its evidence must stand, so that it can be judged.
                break
            if undefined.any():
                # Such as a molar mass before there is polymer: that reading cannot be used.
                usable = frame.readings.copy()
                usable[channels[undefined]] = math.nan
                return self.correct(prior, A, frame._replace(readings=usable))
            innovation = readings - expected - H.dot(prior.mean - around.mean)
            R = system.reading_noise(frame, around.mean, around.covariance)
            around, evidence = self._update(prior, A, channels, innovation, H, R + left_out)
        return around, evidence

    def _update(
        self, prior: Belief, A: Array, channels: Indices, innovation: Array, H: Array, R: Array
    ) -> tuple[Belief, Evidence]:
        n, m = self.system.size, len(channels)
        if self._library and prior.covariance.shape == (n, n):
            given = map(kernels.raw, (prior.mean, prior.covariance, H, innovation, R))
            if not self._library.update(n, m, *given, *self._limits, self._updated.address):
                results, P_end = self._updated.array, n + n * n
                belief = Belief(
                    prior.time, results[:n].copy(), results[n:P_end].reshape(n, n).copy(), prior.memory
                )
                rest = results[P_end : P_end + m * (m + n) + 1].copy()
                S, K = rest[: m * m].reshape(m, m), rest[m * m : -1].reshape(n, m)
                return belief, Evidence(channels, innovation, S, rest.item(-1), A, H, K)
        HP = H.dot(prior.covariance)
        S = HP.dot(H.T) + R
        K, log_likelihood = condition(innovation, S, HP)
        belief = self._checked(prior, prior.mean + K.dot(innovation), prior.covariance - K.dot(HP))
        return belief, Evidence(channels, innovation, S, log_likelihood, A, H, K)

    def _checked(self, prior: Belief, mean: Array, P: Array) -> Belief:
        if not math.isfinite(sum(mean.tolist()) + sum(P.diagonal().tolist())):
            raise StepError("the estimate is no longer finite")
        return Belief(prior.time, self.system.clip(mean), P, prior.memory)
