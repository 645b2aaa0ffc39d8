"""What the readings can tell of each unknown, judged along one trial run of the model.

Everything is linearised along the run. A way of starting the run differently is hidden if no
reading changes with it; a quantity is determined if nothing hidden changes it.

The instruments and the model are taken to be exact. With their errors as unknowns, no reading could tell a
temperature from its thermometer's offset, and every verdict would be the same. `expected_belief` has them.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from estimators.algebra import square_root
from estimators.estimator import Estimator
from estimators.methods import make_estimator
from estimators.setup import Errors, Setup
from estimators.system import System
from estimators.values import Array, Belief, Frame
from plant_models.dynamics import Dynamics
from plant_models.tables import Spread

FRAMES, FRAMES_PER_LAB_RESULT = 480, 40

# A change of one prior standard deviation is hidden if all readings together move by less than
# this many of their own. It is far below what can be noticed, and far above rounding.
_UNSEEN = 1e-3
# A quantity is determined if at most this share of its uncertainty is hidden.
_HIDDEN_SHARE = 0.1
# Two unknowns are partners if their hidden parts correlate by more than this.
_LINKED = 0.3
# What is hidden has faded if the trial ends with less than this share of its peak.
_FADED = 0.1

_Verdict = Literal["determined", "entangled", "unseen", "undefined"]


class Observability(NamedTuple):
    """Of one state, output or parameter.

    verdict        "entangled" shows in the readings only together with `partners`; "unseen" does not show
    fades          whether what is hidden of it dies away by itself during the trial
    std            its uncertainty at the end of the trial under the configured noise, in its unit
    open_loop_std  the same with no readings
    """

    verdict: _Verdict
    partners: tuple[str, ...]
    fades: bool
    std: float
    open_loop_std: float


class Trial:
    """A run of the model through `inputs`, a row per frame. Raises StepError if it cannot be integrated.

    names   the states, all parameters, and the outputs
    values  a row per frame and a column for each of `names`
    fixed   the parameters that the setup does not estimate
    """

    def __init__(
        self, setup: Setup, inputs: Array, interval: float, dynamics: Dynamics | None = None
    ) -> None:
        self.setup = setup = replace(setup, errors=Errors())
        model = setup.model
        self.fixed = [name for name in model.parameters if name not in setup.estimated]
        # Fixed parameters are followed too, so that one run tells which of them could be fitted.
        priors = {
            name: replace(setup.prior(name), std=Spread(model.parameters[name].scale / 2), drift=Spread(0.0))
            for name in self.fixed
        }
        self._system = system = System(replace(setup, priors={**setup.priors, **priors}), dynamics)
        self.names = [*system.names, *model.outputs]
        self._inputs = inputs
        mean, blank = system.prior(0.0, inputs[0]).mean, np.full(len(setup.channels), np.nan)
        values, gradients, transitions, noises = [], [], [], []
        for k, held in enumerate(inputs):
            frame = Frame(k * interval, held, blank)
            mean, A = system.linearise(mean, (k - 1) * interval, frame) if k else (mean, np.eye(system.size))
            mean = system.clip(mean)
            outputs, jacobian = system.dynamics.linearise_outputs(system.points(mean), held, frame.time)
            values.append(np.concatenate((mean, outputs)))
            gradients.append(np.vstack((np.eye(system.size), jacobian @ system.embedding.T)))
            transitions.append(A)
            noises.append(system.process_noise(mean, (k - 1) * interval, frame) if k else np.zeros_like(A))
        self.values = np.array(values)
        self._transitions, self._noises = transitions, noises
        self._defined = np.isfinite(self.values) & np.isfinite(gradients).all(axis=2)
        self._gradients = np.where(self._defined[..., None], gradients, 0.0)
        flows = [np.eye(system.size)]
        for A in transitions[1:]:
            flows.append(A @ flows[-1])
        self._effects = self._gradients @ np.array(flows)

    def assess(self, lab: bool) -> dict[str, Observability]:
        """Of the states, estimated parameters and outputs, from the online readings and perhaps the `lab`."""
        readings, start = self._readings(lab), self._start(())
        verdicts = self._verdicts(readings, start)
        stds, open_loop = self._uncertainty(readings, start), self._uncertainty([], start)
        return {
            name: Observability(*verdicts[name], float(stds[i]), float(open_loop[i]))
            for i, name in enumerate(self.names)
            if name not in self.fixed
        }

    def fixed_by_assays(self) -> set[str]:
        """The states that follow from the readings of a lab result's own instant, with no dynamics."""
        n, free = self._system.size, [i for i, x in enumerate(self._system.names) if x not in self.fixed]
        read = [self.names.index(channel.variable) for channel in self.setup.channels]
        H = (self._gradients[-1, read, :n] * self._system.scale)[:, free]
        H /= np.maximum(np.linalg.norm(H, axis=1, keepdims=True), 1e-300)
        seen = (np.linalg.pinv(H, rcond=1e-9) @ H).diagonal() if read else np.zeros(len(free))
        names = (self.names[i] for i, share in zip(free, seen, strict=True) if share > 1 - 1e-6)
        return {name for name in names if name in self.setup.model.states}

    def could_fit(self, name: str) -> bool:
        """Whether all the readings would determine this fixed parameter, beside what is estimated."""
        return self._verdicts(self._readings(True), self._start([name]))[name][0] == "determined"

    def _readings(self, lab: bool) -> list[tuple[int, int, float]]:
        """The frame, the quantity and the standard deviation of each."""
        readings = []
        for channel in self.setup.channels:
            i, every = self.names.index(channel.variable), FRAMES_PER_LAB_RESULT if channel.lab else 1
            least = max(
                channel.min_std,
                1e-3 * channel.std.around(np.abs(self.values[self._defined[:, i], i]).max(initial=0)),
                1e-30,
            )
            readings += [
                (k, i, max(channel.std.around(self.values[k, i]), least))
                for k in range(every - 1, len(self.values), every)
                if self._defined[k, i] and (lab or not channel.lab)
            ]
        return sorted(readings)

    def _start(self, freed: Collection[str]) -> Array:
        """The covariance at the start, with the other fixed parameters known."""
        setup, system = self._system.setup, self._system
        known = {n: replace(setup.prior(n), std=Spread(1e-150)) for n in self.fixed if n not in freed}
        narrowed = System(replace(setup, priors={**setup.priors, **known}), system.dynamics)
        covariance = narrowed.prior(0.0, self._inputs[0]).covariance
        return np.where(np.abs(covariance) > 1e-200, covariance, 0.0)

    def _verdicts(
        self, readings: Sequence[tuple[int, int, float]], start: Array
    ) -> dict[str, tuple[_Verdict, tuple[str, ...], bool]]:
        """Each quantity's `verdict`, `partners` and `fades`, from the singular values of the readings."""
        system, n = self._system, self._system.size
        # A state that starts exactly known still drifts, so the question stands for it too.
        exact = (start.diagonal() == 0) & (np.arange(n) < system.states)
        start = start + np.diag(exact * system.initial_std**2)
        free = np.flatnonzero(start.diagonal())
        # By frame and quantity: the effect of one prior standard deviation in each direction.
        effects = self._effects[:, :, free] @ square_root(start[np.ix_(free, free)], system.scale[free]).T
        seen = np.array([*(effects[k, i] / std for k, i, std in readings), *np.zeros((len(free), len(free)))])
        _, strengths, directions = np.linalg.svd(seen, full_matrices=False)
        unseen = max(_UNSEEN, 1e-12 * strengths[0])
        hidden = effects @ directions.T / np.hypot(1, strengths / unseen)
        whole, lost = np.linalg.norm(effects, axis=2), np.linalg.norm(hidden, axis=2)
        share = lost.max(axis=0) / np.maximum(whole.max(axis=0), 1e-300)
        alike = np.abs(hidden[0] @ hidden[0].T) > _LINKED * np.outer(lost[0], lost[0])
        shows = [np.linalg.norm(seen @ first) > unseen * np.linalg.norm(first) for first in effects[0]]
        vague = [i for i in free if share[i] > _HIDDEN_SHARE and shows[i]]
        results: dict[str, tuple[_Verdict, tuple[str, ...], bool]] = {}
        for i, name in enumerate(self.names):
            fades = bool(lost[-1, i] < _FADED * lost[:, i].max())
            if not self._defined[:, i].any():
                results[name] = "undefined", (), False
            elif share[i] <= _HIDDEN_SHARE:
                results[name] = "determined", (), False
            elif i in vague:
                partners = tuple(self.names[j] for j in vague if j != i and alike[i, j])
                results[name] = "entangled", partners, fades
            else:
                results[name] = "unseen", (), fades
        return results

    def _uncertainty(self, readings: Sequence[tuple[int, int, float]], start: Array) -> Array:
        """By the Kalman filter's covariance, which needs no data."""
        P, waiting = start, list(reversed(readings))
        for k, (A, Q) in enumerate(zip(self._transitions, self._noises, strict=True)):
            P = A @ P @ A.T + Q
            while waiting and waiting[-1][0] == k:
                _, i, std = waiting.pop()
                h = self._gradients[k, i]
                gain = P @ h / (h @ P @ h + std**2)
                kept = np.eye(len(P)) - np.outer(gain, h)
                P = kept @ P @ kept.T + np.outer(gain, gain) * std**2
        stds: Array = np.sqrt(np.abs(np.sum(self._gradients[-1] @ P * self._gradients[-1], axis=1)))
        return stds


def expected_belief(setup: Setup, inputs: Array, interval: float) -> tuple[Estimator, Belief, Frame]:
    """What a filter with every source of error knows just before a trial's last lab result.

    Each reading is exactly what the filter expects, so only the covariance changes. Raises StepError.
    """
    estimator = make_estimator("ekf", setup, lab_iterations=1)
    system, channels = estimator.system, np.arange(len(setup.channels))
    online = np.array([not channel.lab for channel in setup.channels], bool)
    belief, blank = system.prior(0.0, inputs[0]), np.full(len(channels), np.nan)
    last = len(inputs) // FRAMES_PER_LAB_RESULT * FRAMES_PER_LAB_RESULT - 1
    for k, held in enumerate(inputs[: last + 1]):
        frame = Frame(k * interval, held, blank)
        belief = estimator.step(belief, frame)[0]
        read = online | ((k + 1) % FRAMES_PER_LAB_RESULT == 0 and k < last)
        expected = np.where(read, system.observe(belief.mean[None], frame, channels)[0], np.nan)
        belief = estimator.step(belief, frame._replace(readings=expected))[0]
    return estimator, belief, frame
