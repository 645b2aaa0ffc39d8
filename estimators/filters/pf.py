"""A regularised bootstrap particle filter whose parameters may jump."""

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import SFC64, Generator

from estimators.algebra import condition, divide, regression, square_root
from estimators.estimator import Z_95, Estimator
from estimators.filters import lasting_errors
from estimators.filters.cloud_integration import CloudIntegrator
from estimators.filters.jumps import Jump, Jumps
from estimators.filters.likelihood import log_density, outlier_variance, where_defined
from estimators.filters.particles import (
    Cloud,
    add_noise,
    clip_columns,
    effective_share,
    moments,
    reweighted,
    summary,
    with_errors,
)
from estimators.filters.pf_options import ParticleOptions
from estimators.setup import Setup
from estimators.system import System
from estimators.values import Array, Belief, Estimate, Evidence, Frame, Indices, StepError
from plant_models.errors import suggest
from plant_models.tables import SettingsError

# Readings that would leave less than this effective share of the particles are taken in by stages.
_COLLAPSE = 0.02
_SHARE_PER_STAGE, _ROUGHENING_PER_STAGE = 0.3, 0.7


class _Joint(NamedTuple):
    """The cloud given that the lasting errors have the mean `errors`, and the covariance that they add."""

    cloud: Cloud
    errors: Array
    explained: Array


class ParticleFilter(Estimator):
    """The particles have the states and parameters. The lasting errors are Gaussian: see lasting_errors.py.

    A belief's memory holds the `cloud`, the covariance that is `explained` by the errors, and its `turn`: how
    many steps have ended at its time.
    """

    Options = ParticleOptions

    def __init__(self, system: System, options: Any = None) -> None:
        super().__init__(system, options)
        self._count: int = self.options.particles
        self._rows, self._has_errors = system.estimated, system.size > system.estimated
        self._scale = system.scale[: self._rows]
        self._jumps = Jumps(system, self.options.jumps, self.options.jump_every)
        self._generator = Generator(SFC64(0))
        self._integrate = CloudIntegrator(system, self._count)
        self.tries_jumps = bool(self.options.jumps)
        # The effective share of particles below which they are resampled. Jumps thin them in every step.
        self._resample_below = 1.0 if self.tries_jumps else 0.5
        self.options = self.options.completed()

    @classmethod
    def adapt(cls, setup: Setup, options: Any) -> Setup:
        for name, size in options.jumps.items():
            if name not in setup.estimated:
                raise SettingsError(
                    f'jumps: "{name}" is not an estimated parameter, which is one with a std. '
                    f"{suggest(name, setup.estimated)}"
                )
            if not size.around(setup.initial_of(name)):
                raise SettingsError(f"jumps.{name}: {size.written()} of zero is nothing. Write a number.")
        least = 4 * (len(setup.model.states) + len(setup.estimated))
        if options.particles < least:
            raise SettingsError(
                f'{options.particles} particles are too few for this model. Use {least} or more, or "ukf".'
            )
        return setup

    def begin(self, prior: Belief) -> Belief:
        count, rows, scale = self._count, self._rows, self._scale
        explained, P = lasting_errors.split(prior.covariance, rows, self.system.scale)
        weights, draws = np.full(count, 1 / count), np.zeros((rows, count))
        add_noise(draws, np.eye(rows), self._random(prior.time, 0))
        # Moved and stretched to have the prior's moments exactly.
        mean, spread = moments(draws, weights)
        stretch = divide(square_root(spread, scale), square_root(P, scale))
        points = self._clip(prior.mean[:rows, None] + stretch.T.dot(draws - mean[:, None]))
        never = np.full((len(self.options.jumps), count), -math.inf)
        cloud = Cloud(points, weights, never, np.zeros_like(never))
        return self._belief(prior.time, _Joint(cloud, prior.mean[rows:], explained), 0)

    def step(self, belief: Belief, frame: Frame) -> tuple[Belief, Evidence]:
        system, belief = self.system, self._upgraded(belief)
        time, elapsed = max(frame.time, belief.time), max(0.0, system.elapsed(belief.time, frame.time))
        turn = 1 if time > belief.time else belief.memory["turn"] + 1
        cloud, random, A = belief.memory["cloud"], self._random(time, turn), np.eye(system.size)
        reads = len(system.select(frame.readings).channels)
        if (elapsed or reads) and effective_share(cloud.weights) < self._resample_below:
            cloud = self._renew(cloud, self.options.roughening, random)
        if elapsed:
            cloud = self._jumps.tried(cloud, time, elapsed, random)
        joint = _Joint(cloud, belief.mean[self._rows :], belief.memory.get("explained", 0 * A))
        if elapsed:
            joint, A = self._predict(joint, belief, frame, random)
        joint, evidence = self._correct(joint, A, frame, random)
        return self._belief(time, joint, turn), evidence

    def report(self, belief: Belief, frame: Frame) -> Estimate:
        """The particles' own means and quantiles, widened for the errors that they do not carry."""
        system, belief, n = self.system, self._upgraded(belief), self.system.states
        points, weights = belief.memory["cloud"][:2]
        outputs = system.outputs(with_errors(points, belief.mean[self._rows :]).T, frame).T
        rows = np.vstack((points[:n], outputs, points[n:]))
        value, std, low, high = np.array([summary(row, weights) for row in rows]).T
        if self._has_errors or system.noisy_outputs:
            added = self._from_errors(belief, frame) if self._has_errors else np.zeros(len(std))
            added[n : n + len(outputs)] += self._from_input_noise(belief.mean, frame)
            low, high = (
                value + side * np.sqrt((edge - value) ** 2 + Z_95**2 * added)
                for side, edge in ((-1, low), (1, high))
            )
            std = np.sqrt(std**2 + added)
        table = np.array((value, np.minimum(low, value), np.maximum(high, value)))
        value, low, high = np.clip(table, system.published_low, system.published_high)
        return Estimate(belief.time, value, std, low, high)

    def jumps(self, belief: Belief, since: float) -> dict[str, Jump]:
        """For each parameter that may jump: the posterior of its having done so at or after `since`."""
        return self._jumps.posterior(belief.memory["cloud"], since)

    def _random(self, time: float, turn: int) -> Generator:
        """The same numbers on every re-run. `turn` tells a frame from a lab sample at the same time."""
        key = self.options.seed, turn, round(self.system.model_time(time) * 1e6)
        # Quicker than seeding a new generator.
        words = np.frombuffer(hashlib.sha256(repr(key).encode()).digest(), "<u8")
        state = {"bit_generator": "SFC64", "state": {"state": words}, "has_uint32": 0, "uinteger": 0}
        self._generator.bit_generator.state = state
        return self._generator

    def _clip(self, points: Array) -> Array:
        return clip_columns(points, self.system.low, self.system.high)

    def _upgraded(self, belief: Belief) -> Belief:
        """The particles of format 1 also carried the instruments' offsets."""
        return self.begin(belief) if self._has_errors and "explained" not in belief.memory else belief

    def _observe(self, points: Array, errors: Array, frame: Frame, channels: Indices) -> Array:
        return np.ascontiguousarray(self.system.observe(with_errors(points, errors).T, frame, channels).T)

    def _from_errors(self, belief: Belief, frame: Frame) -> Array:
        """The variance that the lasting errors give to each published quantity."""
        H = self.system.published_slopes(belief.mean, frame)
        variance: Array = np.abs((H.dot(belief.memory["explained"]) * H).sum(axis=1))
        return variance

    def _moments(self, joint: _Joint) -> tuple[Array, Array]:
        mean, spread = moments(joint.cloud.points, joint.cloud.weights)
        covariance = joint.explained.copy()
        covariance[: self._rows, : self._rows] += spread
        return np.concatenate((mean, joint.errors)), covariance

    def _belief(self, time: float, joint: _Joint, turn: int) -> Belief:
        mean, covariance = self._moments(joint)
        if not math.isfinite(covariance.trace()):
            raise StepError("the particles are no longer finite")
        memory = {"cloud": joint.cloud, "explained": joint.explained, "turn": turn}
        return Belief(time, self.system.clip(mean), covariance, memory)

    def _renew(self, cloud: Cloud, roughening: float, random: Generator) -> Cloud:
        """Resample, shrink towards the mean, and add the noise that restores the spread (Liu and West)."""
        drawn = cloud.resampled(random)
        if not roughening:
            return drawn
        mean, P = moments(cloud.points, cloud.weights)
        kept = math.sqrt(1 - roughening**2)
        points = kept * drawn.points + (1 - kept) * mean[:, None]
        add_noise(points, roughening * square_root(P, self._scale), random)
        return drawn._replace(points=self._clip(points))

    def _predict(self, joint: _Joint, last: Belief, frame: Frame, random: Generator) -> tuple[_Joint, Array]:
        """The cloud and the errors at the frame's time, and the transition matrix."""
        system, rows, (cloud, errors, explained) = self.system, self._rows, joint
        moved, A, failed = self._integrate(cloud.points, last.time, frame, errors)
        if failed:
            log_factors = np.zeros(self._count)
            log_factors[failed] = -math.inf
            cloud = cloud._replace(weights=reweighted(cloud.weights, log_factors)[0])
        if self._has_errors:
            # The errors move the states where the cloud is thin, and its fitted slopes are poor there.
            centre, A = system.linearise(last.mean, last.time, frame)
            errors = centre[rows:]
        Q = system.process_noise(np.concatenate((moved.dot(cloud.weights), errors)), last.time, frame)
        explained, Q = lasting_errors.split(A.dot(explained).dot(A.T) + Q, rows, system.scale)
        if len(noisy := np.flatnonzero(Q.diagonal() > 0)):
            root = np.zeros((len(noisy), rows))
            root[:, noisy] = square_root(Q[np.ix_(noisy, noisy)], self._scale[noisy])
            add_noise(moved, root, random)
        return _Joint(cloud._replace(points=self._clip(moved)), errors, explained), A

    def _correct(self, joint: _Joint, A: Array, frame: Frame, random: Generator) -> tuple[_Joint, Evidence]:
        """The evidence has the moments and gain of a Kalman update, which change detection needs."""
        system, rows, (cloud, errors, explained) = self.system, self._rows, joint
        channels, H, linear, _ = system.select(frame.readings)
        if len(channels):
            expected = self._observe(cloud.points, errors, frame, channels)
            cloud, frame, expected = where_defined(cloud, frame, channels, expected)
            channels = system.select(frame.readings).channels
        if not len(channels):
            return joint._replace(cloud=cloud), Evidence.of_no_readings(A)
        mean = np.concatenate((cloud.points.dot(cloud.weights), errors))
        constant = system.select(frame.readings).noise is not None
        P = None if linear and constant else self._moments(joint._replace(cloud=cloud))[1]
        R, predicted = system.reading_noise(frame, mean, P), expected.dot(cloud.weights)
        deviations = expected - predicted[:, None]
        weighted, HP = deviations * cloud.weights, np.zeros((len(channels), system.size))
        S, HP[:, :rows] = weighted.dot(deviations.T) + R, weighted.dot((cloud.points - mean[:rows, None]).T)
        if not linear:
            H = _finite(system.linearise_readings(mean, frame, channels)[1])
            H[:, :rows] = regression(moments(cloud.points, cloud.weights)[1], HP[:, :rows].T, self._scale)
        innovation, HW, log_factor = frame.readings[channels] - predicted, H.dot(explained), 0.0
        whole = S + HW.dot(H.T)
        if self._has_errors:
            S += np.diag(outlier_variance(innovation, whole.diagonal(), self.options.degrees_of_freedom))
            shift, explained, log_factor = lasting_errors.corrected(explained, H, innovation, S, HP)
            cloud = cloud._replace(points=self._clip(cloud.points + shift[:rows, None]))
            errors = system.clip(mean + shift)[rows:]
            expected = self._observe(cloud.points, errors, frame, channels)
        cloud, log_likelihood = self._weigh(cloud, errors, frame, expected, R, random)
        K, _ = condition(innovation, whole, HP + HW)
        evidence = Evidence(channels, innovation, whole, log_likelihood + log_factor, A, H, K)
        return _Joint(cloud, errors, explained), evidence

    def _weigh(
        self, cloud: Cloud, errors: Array, frame: Frame, expected: Array, R: Array, random: Generator
    ) -> tuple[Cloud, float]:
        """The cloud given the readings, and their log likelihood.

        Each stage applies a power of the likelihood and renews the cloud. `left` is the power still to apply.
        """
        channels, left, log_likelihood = self.system.select(frame.readings).channels, 1.0, 0.0
        for stages_left in reversed(range(self.options.stages)):
            logs = log_density(expected, frame.readings[channels], R, self.options.degrees_of_freedom)
            weights, gained = reweighted(cloud.weights, left * logs)
            if not stages_left or effective_share(weights) >= _COLLAPSE:
                break
            power, enough = left, _SHARE_PER_STAGE * effective_share(cloud.weights)
            while effective_share(weights) < enough and power > 1e-12:
                power /= 2
                weights, gained = reweighted(cloud.weights, power * logs)
            left, log_likelihood = left - power, log_likelihood + gained
            cloud = self._renew(cloud._replace(weights=weights), _ROUGHENING_PER_STAGE, random)
            expected = self._observe(cloud.points, errors, frame, channels)
        return cloud._replace(weights=weights), log_likelihood + gained


def _finite(slopes: Array) -> Array:
    return np.where(np.isfinite(slopes), slopes, 0.0)
