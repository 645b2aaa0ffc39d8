"""The most probable settings, by Fisher scoring with Levenberg-Marquardt damping.

The expected curvature of a Gaussian likelihood needs only first derivatives of the innovations and
their variances. So an iteration costs one pass of the filter, and one more for each constant.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear

from estimators.setup import Setup
from estimators.tuning.innovations import Innovations, Passes
from estimators.tuning.knobs import Knob, Noise, prior_covariance, setup_at
from estimators.tuning.sensitivities import noise_sensitivities
from estimators.values import Array

MOST_ITERATIONS, _MOST_BY_DIFFERENCES = 30, 3
# In log likelihood. One standard error in one setting is worth 0.5.
_NEGLIGIBLE_GAIN, _CLEAR_GAIN = 0.03, 2.0
# No model is exact, so over many readings a gain must be larger to mean anything.
_NEGLIGIBLE_A_READING, _CLEAR_A_READING = 2e-5, 0.01
_DIFFERENCE_STEP = 1e-4
_LONGEST_STEP = 2.0
NO_INFORMATION = 1e-16
_MEDIAN_OF_NORMAL = 0.6745


class Search:
    """Holds the best coordinates so far, `at`, and the filter's `innovations` there.

    noise        which knobs are noise settings
    low, high    the coordinates' bounds
    precision    the inverse covariance of their prior
    information  the Fisher information of the data, as of the last iteration
    """

    def __init__(
        self,
        setup: Setup,
        passes: Passes,
        knobs: tuple[Knob, ...],
        at: Array,
        innovations: Innovations,
        on_progress: Callable[[float], None] = lambda share: None,
    ) -> None:
        self.setup, self.passes, self.knobs, self.at, self.innovations = setup, passes, knobs, at, innovations
        self.noise = np.array([isinstance(knob, Noise) for knob in knobs], bool)
        self.low, self.high = np.array([knob.limits(setup) for knob in knobs]).reshape(-1, 2).T
        self.precision = np.linalg.inv(prior_covariance(setup, knobs))
        self.information = np.zeros_like(self.precision)
        # These knobs' derivatives come from sensitivities.py. Any other knob needs a pass of the filter.
        self._by_recursion = {i: k for i, k in enumerate(knobs) if isinstance(k, Noise) and k.kind != "start"}
        self.iterations, self._on_progress = 0, on_progress

    def evaluate(self, at: Array) -> Innovations:
        return self.passes(setup_at(self.setup, self.knobs, at))

    def attempt(self, step: Array) -> float:
        """Takes the step if it raises the log posterior. Gives that gain, or zero."""
        at, used = np.clip(self.at + step, self.low, self.high), self.innovations.used
        trial = self.evaluate(at)
        gain = self.innovations.cost(used) - trial.cost(used)
        gain += float(self.at @ self.precision @ self.at - at @ self.precision @ at) / 2
        if not gain > 0:
            return 0.0
        self.at, self.innovations = at, trial
        return gain

    def rescale(self) -> None:
        """Scaling all noise alike hardly changes the filter, so a gross error is undone in a step or two."""
        written = np.array([isinstance(k, Noise) and not k.is_default(self.setup) for k in self.knobs])
        for _ in range(3 if written.any() else 0):
            ratio = float(np.median(np.abs(self.innovations.z[self.innovations.used]))) / _MEDIAN_OF_NORMAL
            if not ratio or 0.5 < ratio < 2 or not self.attempt(written * math.log(ratio)):
                return

    def resume(self) -> bool:
        """Descends again after the problem has changed a little, with a few iterations at least."""
        self.iterations = min(self.iterations, MOST_ITERATIONS - _MOST_BY_DIFFERENCES)
        return self.descend()

    def descend(self) -> bool:
        """Iterates towards the optimum. Gives whether it converged within MOST_ITERATIONS."""
        damping, readings = 0.0, int(self.innovations.used.sum())
        negligible = max(_NEGLIGIBLE_GAIN, _NEGLIGIBLE_A_READING * readings)
        while self.iterations < MOST_ITERATIONS:
            self.iterations += 1
            self._on_progress(1 - 0.85**self.iterations)
            score = self._score()
            slope, curvature = score - self.precision @ self.at, self.information + self.precision
            step = self._step(slope, curvature, 0.0)
            predicted_gain, gain = float(slope @ step - step @ curvature @ step / 2), 0.0
            for _ in range(4 if predicted_gain > negligible else 0):
                step = self._in_variances(self._step(slope, curvature, damping))
                if gain := self.attempt(step):
                    # With many readings in the tails, the likelihood is far straighter than expected.
                    more = gain
                    while (
                        more > max(_CLEAR_GAIN, 0.7 * float(slope @ step))
                        and np.abs(step).max() < _LONGEST_STEP
                    ):
                        more, step = self.attempt(step), 2 * step
                    damping = damping / 4 if gain > predicted_gain / 4 else max(damping, 1.0)
                    break
                damping = max(2.0, 8 * damping)
            if gain > negligible or self._leave_plateau(score):
                continue
            if predicted_gain < max(_CLEAR_GAIN, _CLEAR_A_READING * readings) or not self._by_recursion:
                return True
            # The recursion's derivatives are approximate, and here they mislead.
            self._by_recursion, damping = {}, 0.0
            self.iterations = max(self.iterations, MOST_ITERATIONS - _MOST_BY_DIFFERENCES)
        return False

    def _score(self) -> Array:
        """The gradient of the log likelihood. Leaves its expected curvature in `information`."""
        innovations, used = self.innovations, self.innovations.used
        d_error, d_log_std = np.zeros((2, used.sum(), len(self.knobs)))
        if columns := list(self._by_recursion):
            noises = list(self._by_recursion.values())
            d_error[:, columns], d_log_std[:, columns] = noise_sensitivities(innovations, noises)
        for i in set(range(len(self.knobs))) - set(columns):
            moved, difference = self.at.copy(), _DIFFERENCE_STEP * (10 if self.noise[i] else 1)
            moved[i] += difference if moved[i] + difference <= self.high[i] else -difference
            other, by = self.evaluate(moved), moved[i] - self.at[i]
            d_error[:, i] = ((other.error - innovations.error) / innovations.std)[used] / by
            d_log_std[:, i] = np.log(other.std / innovations.std)[used] / by
        d_error, d_log_std = (np.nan_to_num(d, posinf=0, neginf=0) for d in (d_error, d_log_std))
        z, weights = innovations.z[used], innovations.weights()
        self.information = (d_error.T * weights) @ d_error + 2 * d_log_std.T @ d_log_std
        score: Array = (weights * z * z - 1) @ d_log_std - (weights * z) @ d_error
        return score

    def _step(self, slope: Array, curvature: Array, damping: float) -> Array:
        """The best step of the quadratic model within the bounds."""
        own = curvature.diagonal()
        damped = curvature + np.diag(damping * (1 + 0.01 * own) + 1e-10 * own)
        root = np.linalg.cholesky(damped)
        low = np.maximum(self.low - self.at, -_LONGEST_STEP)
        # Upwards a noise is not limited, because `_in_variances` shortens that step.
        high = np.minimum(self.high - self.at, np.where(self.noise, math.inf, _LONGEST_STEP))
        step: Array = lsq_linear(root.T, np.linalg.solve(root, slope), (low, high), method="bvls").x
        return step

    def _in_variances(self, step: Array) -> Array:
        """Takes each noise's upward step as linear in its variance. In the logarithm it would overshoot."""
        return np.where(self.noise & (step > 0), np.log1p(2 * np.abs(step)) / 2, step)

    def _leave_plateau(self, score: Array) -> bool:
        """Raises any noise that is far too small, and gives whether that helped.

        Such a noise has no slope in its logarithm, but it has in its variance.
        """
        information = np.maximum(self.information.diagonal(), NO_INFORMATION)
        wanted = self.noise & (information < 4) & (score > 2.5 * np.sqrt(information))
        step = self._in_variances(wanted * score / information / max(1, wanted.sum()))
        return bool(wanted.any()) and self.attempt(step) > 0

    def covariance(self) -> Array:
        """Of the coordinates, from the curvature where the last descent ended."""
        curvature = self.information + self.precision
        covariance: Array = np.linalg.inv(curvature + np.diag(1e-12 * curvature.diagonal()))
        return covariance
