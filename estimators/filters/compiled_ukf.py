"""The UKF with a step or a report in one call of machine code. ukf.py and estimator.py define the results."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from estimators import kernels
from estimators.errors.process_noise import MOST_GROWTH
from estimators.estimator import Z_95
from estimators.filters.ukf import UnscentedKalmanFilter
from estimators.kernels import raw
from estimators.system import System
from estimators.values import Array, Belief, Estimate, Evidence, Frame


class _StepResults:
    """Where the kernel leaves a step of n unknowns and m readings."""

    def __init__(self, n: int, m: int) -> None:
        shapes = (m,), (n, n), (n,), (n, n), (m, m), (n, m), (1,)
        ends = list(itertools.accumulate(map(math.prod, shapes)))
        buffer = kernels.Buffer(ends[-1])
        parts = map(np.reshape, np.split(buffer.array, ends[:-1]), shapes)
        self.address = buffer.address
        self.innovation, self.A, self.mean, self.P, self.S, self.K, self.log_likelihood = parts


class CompiledUnscentedKalmanFilter(UnscentedKalmanFilter):
    """What a kernel refuses goes the NumPy way: a stiff step, or a covariance that must be mended first."""

    def __init__(self, system: System, options: Any = None) -> None:
        super().__init__(system, options)
        n = system.size
        self._lengths = 8 * n, 8 * n * n, 8 * len(system.model.inputs)
        self._results = functools.cache(functools.partial(_StepResults, n))
        self._table = kernels.Buffer(4, len(system.published))

    def step(self, belief: Belief, frame: Frame) -> tuple[Belief, Evidence]:
        channels, H, linear, R = self.system.select(frame.readings)
        if linear and R is not None and (m := len(channels)):
            if frame.noise or frame.doubt is not None:
                R = self.system.reading_noise(frame, belief.mean)
            if out := self._step(belief, frame, m, raw(frame.readings[channels]), H.tobytes(), R.tobytes()):
                surprise = out.innovation.copy(), out.S.copy(), out.log_likelihood.item()
                evidence = Evidence(channels, *surprise, out.A.copy(), H, out.K.copy())
                return Belief(frame.time, out.mean.copy(), out.P.copy(), belief.memory), evidence
        return super().step(belief, frame)

    def predict(self, belief: Belief, frame: Frame) -> tuple[Belief, Array]:
        if out := self._step(belief, frame, 0, b"", b"", b""):
            return Belief(frame.time, out.mean.copy(), out.P.copy(), belief.memory), out.A.copy()
        return super().predict(belief, frame)

    def report(self, belief: Belief, frame: Frame) -> Estimate:
        if self._can_report and (given := self._given(belief, frame)):
            time = self.system.model_time(frame.time)
            if not self._library.report(self._constants.address, time, *given, self._table.address):
                table = self._table.array.copy()
                return Estimate(belief.time, table[0], table[1], table[2], table[3])
        return super().report(belief, frame)

    def _step(
        self, belief: Belief, frame: Frame, m: int, y: bytes, H: bytes, R: bytes
    ) -> _StepResults | None:
        if not (self._can_step and frame.time > belief.time and (given := self._given(belief, frame))):
            return None
        system, out = self.system, self._results(m)
        start, end = system.model_time(belief.time), system.model_time(frame.time)
        kept, (q, variance) = system.noise.over(end - start)[0], system.noise.levels(frame, end - start)
        failed = self._library.step(
            self._constants.address, start, end, *given,
            kept.tobytes(), q.tobytes(), variance.tobytes(), m, y, H, R, out.address,
        )  # fmt: skip
        return None if failed else out

    def _given(self, belief: Belief, frame: Frame) -> tuple[bytes, bytes, bytes] | None:
        """None if one has the wrong size, as a kernel would read beyond its end."""
        mean, P, inputs = raw(belief.mean), raw(belief.covariance), raw(frame.inputs)
        return (mean, P, inputs) if (len(mean), len(P), len(inputs)) == self._lengths else None

    # These are worked out on first use, since that may compile the model.
    @functools.cached_property
    def _can_step(self) -> bool:
        return bool(self._library and all(self.system.dynamics.addresses[:2]))

    @functools.cached_property
    def _can_report(self) -> bool:
        system = self.system
        if not self._library or system.noisy_outputs:
            return False
        return bool(system.dynamics.addresses.outputs or not system.model.outputs)

    @functools.cached_property
    def _constants(self) -> kernels.Constants:
        system, model, code = self.system, self.system.model, self.system.dynamics.addresses
        return kernels.Constants(
            n=system.size, nx=system.states, estimated=system.estimated, modelled=system.modelled,
            width=len(system.constants), inputs=len(model.inputs), outputs=len(model.outputs),
            reach=self.reach, excess=self.excess, most_growth=MOST_GROWTH, z=Z_95,
            columns=system.columns.astype(np.int64), constants=system.constants.astype(float),
            centre=system.initial, low=system.low, high=system.high,
            motion=system.noise.motion, state_reach=system.noise.reach,
            published_low=system.published_low, published_high=system.published_high,
            integrate=code.integrate, slopes=code.slopes, outputs_of=code.outputs,
        )  # fmt: skip
