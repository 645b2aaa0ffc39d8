"""A regularised bootstrap particle filter whose parameters may jump."""

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import SFC64, Generator
from pydantic import Field

from estimators.algebra import condition, divide, square_root
from estimators.cloud_integration import CloudIntegrator
from estimators.estimator import Estimator
from estimators.particles import (
    Cloud,
    add_noise,
    clip_columns,
    effective_share,
    moments,
    quantiles,
    regression,
    reweighted,
)
from estimators.setup import Setup
from estimators.system import System
from estimators.values import Array, Belief, Estimate, Evidence, Frame, Indices, StepError
from plant_models.errors import suggest
from plant_models.tables import SettingsError, Span, Std, Table

# Readings that would leave less than this effective share of the particles are taken in by stages.
_COLLAPSE, _SHARE_PER_STAGE, _ROUGHENING_PER_STAGE = 0.02, 0.3, 0.7
# A second jump within this many steps refines the first, and keeps its onset.
_STEPS_OF_ONE_JUMP = 20


class ParticleOptions(Table):
    particles: int = Field(2000, ge=100, le=100_000)
    """How many particles there are."""
    seed: int = Field(0, ge=0)
    """With a frame's time, this fixes its random numbers, so that a re-run repeats."""
    resample_below: float | None = Field(None, gt=0, le=1)
    """Resample when the effective sample size falls below this share. Default: 0.5, or 1 with `jumps`."""
    roughening: float | None = Field(None, ge=0, le=1)
    """The noise that parts resampled particles, as a share of their spread. The spread itself is kept.
    Default: 0.3, or 0 with `jumps`."""
    stages: int | None = Field(None, ge=1, le=100)
    """The most stages in which a reading is taken in that would otherwise leave too few particles.
    Default: 20, or 1 with `jumps`."""
    degrees_of_freedom: float | None = Field(None, gt=2, le=1000)
    """Makes the readings' noise Student's t with the same `std`; 4 forgives outliers. Default: Gaussian."""
    jumps: dict[str, Std] = {}
    """The parameters that may jump, with a jump's standard deviation: in the model's unit, or a share."""
    jump_every: Span = 24 * 3600.0
    """The mean time between two jumps of one parameter."""
    jump_trials: float = Field(0.2, gt=0, le=0.5)
    """The share of the particles that try a jump in each step. Their weights make up for it."""


class Jump(NamedTuple):
    """`onset` and `size` are given that there was a jump, and NaN if no particle has one."""

    probability: float
    onset: float
    size: float


class ParticleFilter(Estimator):
    Options = ParticleOptions

    def __init__(self, system: System, options: Any = None) -> None:
        super().__init__(system, options)
        self._count: int = self.options.particles
        self._jumping = np.array([system.names.index(name) for name in self.options.jumps], np.intp)
        self._jump_std = [size.around(system.setup.initial_of(n)) for n, size in self.options.jumps.items()]
        self._noise_root = np.diag(system.drift / 60)[system.drift > 0]  # per root second
        self._generator = Generator(SFC64(0))
        self._integrate = CloudIntegrator(system, self._count)
        jumps = bool(self.options.jumps)
        # Roughening and stages treat the cloud as one lump, and after a jump it is several.
        for name, plain, jumping in ("resample_below", 0.5, 1.0), ("roughening", 0.3, 0.0), ("stages", 20, 1):
            if getattr(self.options, name) is None:
                self.options = self.options.model_copy(update={name: jumping if jumps else plain})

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
        count, system = self._count, self.system
        weights = np.full(count, 1 / count)
        draws = np.zeros((system.size, count))
        add_noise(draws, np.eye(system.size), self._random(prior.time, 0))
        # Moved and stretched to have the prior's moments exactly.
        mean, spread = moments(draws, weights)
        stretch = divide(square_root(spread, system.scale), square_root(prior.covariance, system.scale))
        points = self._clip(prior.mean[:, None] + stretch.T.dot(draws - mean[:, None]))
        never = np.full((len(self._jumping), count), -math.inf)
        return self._belief(prior.time, Cloud(points, weights, never, np.zeros_like(never)), 0)

    def step(self, belief: Belief, frame: Frame) -> tuple[Belief, Evidence]:
        system, n = self.system, self.system.size
        time, elapsed = max(frame.time, belief.time), max(0.0, system.elapsed(belief.time, frame.time))
        turn = 1 if time > belief.time else belief.memory["turn"] + 1
        cloud, random, A = belief.memory["cloud"], self._random(time, turn), np.eye(n)
        channels, H, linear = system.select(frame.readings)[:3]
        if (elapsed or len(channels)) and effective_share(cloud.weights) < self.options.resample_below:
            cloud = self._renew(cloud, belief.mean, belief.covariance, self.options.roughening, random)
        if elapsed:
            cloud, A = self._predict(
                self._jump(cloud, time, elapsed, random), belief.time, frame, elapsed, random
            )
        if linear:
            expected = H.dot(cloud.points)
        else:
            cloud, frame, expected = _where_defined(
                cloud, frame, channels, self._observe(cloud, frame, channels)
            )
            channels, H = system.select(frame.readings)[:2]
        if not len(channels):
            nothing = np.empty(0)
            evidence = Evidence(channels, nothing, nothing.reshape(0, 0), 0.0, A, H, H.T)
            return self._belief(time, cloud, turn), evidence
        R = system.reading_variance(frame)
        predicted = expected.dot(cloud.weights)
        deviations = expected - predicted[:, None]
        weighted = deviations * cloud.weights
        S = weighted.dot(deviations.T) + np.diag(R)
        HP = weighted.dot((cloud.points - belief.mean[:, None]).T)
        if not linear:
            H = regression(moments(cloud.points, cloud.weights)[1], HP.T, system.scale)
        innovation = frame.readings[channels] - predicted
        K, _ = condition(innovation, S, HP)
        cloud, log_likelihood = self._weigh(cloud, frame, channels, expected, R, random)
        return self._belief(time, cloud, turn), Evidence(channels, innovation, S, log_likelihood, A, H, K)

    def report(self, belief: Belief, frame: Frame) -> Estimate:
        """The particles' own means and quantiles."""
        system, cloud = self.system, belief.memory["cloud"]
        unknowns, outputs = cloud.points, system.outputs(cloud.points.T, frame).T
        rows = np.vstack((unknowns[: system.states], outputs, unknowns[system.states : system.modelled]))
        value, std, low, high = np.array([_summary(row, cloud.weights) for row in rows]).T
        table = np.array((value, np.minimum(low, value), np.maximum(high, value)))
        value, low, high = np.clip(table, system.published_low, system.published_high)
        return Estimate(belief.time, value, std, low, high)

    def jumps(self, belief: Belief, since: float) -> dict[str, Jump]:
        """For each parameter that may jump: the posterior of its having done so at or after `since`."""
        cloud, found = belief.memory["cloud"], {}
        for row, name in enumerate(self.options.jumps):
            onsets = cloud.onsets[row]
            weights = cloud.weights * (np.isfinite(onsets) & (onsets >= since))
            found[name] = Jump(0.0, math.nan, math.nan)
            if (probability := float(weights.sum())) > 0:
                size = weights.dot(cloud.points[self._jumping[row]] - cloud.before[row])
                onset = quantiles(onsets, weights / probability, (0.5,))[0]
                found[name] = Jump(min(probability, 1.0), float(onset), float(size / probability))
        return found

    def _random(self, time: float, turn: int) -> Generator:
        """`turn` tells apart the steps that end at one time, such as a frame and a lab sample."""
        key = self.options.seed, turn, round(self.system.model_time(time) * 1e6)
        # Quicker than seeding a new generator.
        words = np.frombuffer(hashlib.sha256(repr(key).encode()).digest(), "<u8")
        state = {"bit_generator": "SFC64", "state": {"state": words}, "has_uint32": 0, "uinteger": 0}
        self._generator.bit_generator.state = state
        return self._generator

    def _clip(self, points: Array) -> Array:
        return clip_columns(points, self.system.low, self.system.high)

    def _observe(self, cloud: Cloud, frame: Frame, channels: Indices) -> Array:
        return np.ascontiguousarray(self.system.observe(cloud.points.T, frame, channels).T)

    def _belief(self, time: float, cloud: Cloud, turn: int) -> Belief:
        mean, covariance = moments(cloud.points, cloud.weights)
        if not math.isfinite(covariance.trace()):
            raise StepError("the particles are no longer finite")
        return Belief(time, self.system.clip(mean), covariance, {"cloud": cloud, "turn": turn})

    def _renew(self, cloud: Cloud, mean: Array, P: Array, roughening: float, random: Generator) -> Cloud:
        """Resample, shrink towards the mean, and add the noise that restores the spread (Liu and West)."""
        cloud = cloud.resampled(random)
        if not roughening:
            return cloud
        kept = math.sqrt(1 - roughening**2)
        points = kept * cloud.points + (1 - kept) * mean[:, None]
        add_noise(points, roughening * square_root(P, self.system.scale), random)
        return cloud._replace(points=self._clip(points))

    def _jump(self, cloud: Cloud, time: float, elapsed: float, random: Generator) -> Cloud:
        """Jumps are tried far more often than they happen, and weighted down to match."""
        if not len(self._jumping):
            return cloud
        chance = min(0.5, -math.expm1(-elapsed / self.options.jump_every))
        trials = max(chance, self.options.jump_trials / len(self._jumping))
        points, weights, onsets, before = (array.copy() for array in cloud)
        for row, (unknown, std) in enumerate(zip(self._jumping, self._jump_std, strict=True)):
            tried = np.flatnonzero(random.random(self._count) < trials)
            first = tried[onsets[row, tried] < time - _STEPS_OF_ONE_JUMP * elapsed]
            onsets[row, first], before[row, first] = time, points[unknown, first]
            points[unknown, tried] += std * random.standard_normal(len(tried))
            weights[tried] *= chance / trials * (1 - trials) / (1 - chance)
        return Cloud(self._clip(points), weights / weights.sum(), onsets, before)

    def _predict(
        self, cloud: Cloud, start: float, frame: Frame, elapsed: float, random: Generator
    ) -> tuple[Cloud, Array]:
        """The cloud at the frame's time, and the regression of its move."""
        moved, A, failed = self._integrate(cloud.points, start, frame)
        if failed:
            log_factors = np.zeros(self._count)
            log_factors[failed] = -math.inf
            cloud = cloud._replace(weights=reweighted(cloud.weights, log_factors)[0])
        add_noise(moved, self._noise_root * math.sqrt(elapsed), random)
        return cloud._replace(points=self._clip(moved)), A

    def _weigh(
        self, cloud: Cloud, frame: Frame, channels: Indices, expected: Array, R: Array, random: Generator
    ) -> tuple[Cloud, float]:
        """The cloud given the readings, and their log likelihood."""
        readings, left, log_likelihood = frame.readings[channels], 1.0, 0.0
        for stages_left in reversed(range(self.options.stages)):
            log_density = self._log_density(expected, readings, R)
            weights, gained = reweighted(cloud.weights, left * log_density)
            if not stages_left or effective_share(weights) >= _COLLAPSE:
                break
            power, enough = left, _SHARE_PER_STAGE * effective_share(cloud.weights)
            while effective_share(weights) < enough and power > 1e-12:
                power /= 2
                weights, gained = reweighted(cloud.weights, power * log_density)
            left, log_likelihood = left - power, log_likelihood + gained
            mean, P = moments(cloud.points, weights)
            cloud = self._renew(cloud._replace(weights=weights), mean, P, _ROUGHENING_PER_STAGE, random)
            expected = self._observe(cloud, frame, channels)
        return cloud._replace(weights=weights), log_likelihood + gained

    def _log_density(self, expected: Array, readings: Array, R: Array) -> Array:
        dof, m = self.options.degrees_of_freedom, len(R)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.square(expected - readings[:, None])
            if dof is None:
                logs: Array = (-0.5 / R).dot(squares) - 0.5 * np.log(2 * math.pi * R).sum()
            else:
                width = (dof - 2) * R
                peak = m * (math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2))
                peak -= 0.5 * np.log(math.pi * width).sum()
                logs = peak - (dof + 1) / 2 * np.log1p(squares / width[:, None]).sum(axis=0)
        return np.fmax(logs, -1e300)


def _where_defined(
    cloud: Cloud, frame: Frame, channels: Indices, expected: Array
) -> tuple[Cloud, Frame, Array]:
    """Drops the readings that most particles have no value for, then the particles that still lack one."""
    defined = np.isfinite(expected)
    if defined.all():
        return cloud, frame, expected
    usable, readings = defined.dot(cloud.weights) > 0.5, frame.readings.copy()
    readings[channels[~usable]] = math.nan
    weights, _ = reweighted(cloud.weights, np.where(defined[usable].all(axis=0), 0.0, -math.inf))
    expected = np.where(defined, expected, 0.0)[usable]
    return cloud._replace(weights=weights), frame._replace(readings=readings), expected


def _summary(values: Array, weights: Array) -> tuple[float, float, float, float]:
    """The mean, standard deviation and 95 % interval. NaN unless most particles have a value."""
    if not (defined := np.isfinite(values)).all():
        values, weights = values[defined], weights[defined]
        if weights.sum() <= 0.5:
            return math.nan, math.nan, math.nan, math.nan
        weights = weights / weights.sum()
    mean = float(weights.dot(values))
    low, high = quantiles(values, weights, (0.025, 0.975))
    return mean, math.sqrt(weights.dot(np.square(values - mean))), low, high
