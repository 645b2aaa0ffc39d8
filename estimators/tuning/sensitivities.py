"""How the innovations of a pass would change with the noise settings, found without another pass.

The Kalman recursion is differentiated with its own A, H and K held as they were, for all settings
at once. That is exact for a linear model (Gupta and Mehra, 1974), and close for others.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from estimators.tuning.innovations import Innovations, Step
from estimators.tuning.knobs import Noise
from estimators.values import Array, NoiseScales


def noise_sensitivities(innovations: Innovations, noises: Sequence[Noise]) -> tuple[Array, Array]:
    """d(error)/std and d(log std), with a row per used reading and a column per reading noise or drift."""
    d_innovations, d_covariances = _differentiate(innovations, noises)
    place = np.cumsum(innovations.used).reshape(innovations.used.shape) - 1
    d_error, d_log_std = np.zeros((2, innovations.used.sum(), len(noises)))
    z = innovations.z
    for group in innovations.groups:
        cells = np.ix_(group.rows, group.channels)
        whiten = np.linalg.inv(group.root)[:, None]
        M = whiten @ np.array([d_covariances[i] for i in group.steps]) @ whiten.swapaxes(2, 3)
        moved = whiten @ np.array([d_innovations[i] for i in group.steps])[..., None]
        moved -= np.tril(M, -1) @ z[cells][:, None, :, None]
        d_error[place[cells]] = moved[..., 0].swapaxes(1, 2)
        d_log_std[place[cells]] = M.diagonal(axis1=2, axis2=3).swapaxes(1, 2) / 2
    return d_error, d_log_std


def _differentiate(
    innovations: Innovations, noises: Sequence[Noise]
) -> tuple[dict[int, Array], dict[int, Array]]:
    first = innovations.steps[0].system
    count, n, channels = len(noises), first.size, len(first.channels)
    # A variance changes by twice itself with the logarithm of its standard deviation.
    on_drifts, on_R = {}, np.zeros((count, channels, channels))
    for i, noise in enumerate(noises):
        if noise.kind == "drift":
            on_drifts[i] = 2 * np.eye(n)[first.names.index(noise.name)]
        else:
            on_R[i, noise.channel(first.setup), noise.channel(first.setup)] = 2
    selections = {step.evidence.channels.tobytes(): step.evidence.channels for step in innovations.steps}
    on_used = {key: on_R[:, used][:, :, used] for key, used in selections.items()}
    dx, dP = np.zeros((count, n)), np.zeros((count, n, n))
    d_innovations, d_covariances = {}, {}
    for index, step in enumerate(innovations.steps):
        evidence = step.evidence
        A, H, K = evidence.transition, evidence.observation, evidence.gain
        assert A is not None and H is not None and K is not None
        if step.since is None:
            dx, dP = np.zeros_like(dx), np.zeros_like(dP)
        elif step.since < step.frame.time:
            dx, dP = dx.dot(A.T), A @ dP @ A.T
            _add_drifts(dP, step, step.since, on_drifts)
        if not len(evidence.channels):
            continue
        dR, dPH = on_used[evidence.channels.tobytes()] * _reading_variance(step), dP @ H.T
        d_innovations[index] = d_innovation = -dx.dot(H.T)
        d_covariances[index] = dS = H @ dPH + dR
        weighted = np.linalg.solve(evidence.covariance, evidence.innovation)
        dx = dx + (dPH - K @ dS) @ weighted + d_innovation.dot(K.T)
        kept = np.eye(n) - K.dot(H)
        dP = kept @ dP @ kept.T + K @ dR @ K.T
    return d_innovations, d_covariances


def _add_drifts(dP: Array, step: Step, since: float, factors: Mapping[int, Array]) -> None:
    """Adds to each `dP[i]` the step's process noise from the drifts' variances times `factors[i]`."""
    system, frame = step.system, step.frame
    point, time = system.points(step.mean), system.model_time(frame.time)
    span = system.elapsed(since, frame.time)
    per_second = system.noise.over(span)[1]
    for i, factor in factors.items():
        dP[i] += system.noise.of(point, frame.inputs, time, span, factor * per_second, None)


def _reading_variance(step: Step) -> Array:
    """Of each used reading, the part that its `std` gives: not that of a sample's time."""
    system, frame = step.system, step.frame
    present, _, _, R = system.select(frame.readings)
    if R is None:
        without = frame._replace(noise=NoiseScales(np.ones(system.size), np.zeros(len(system.channels))))
        R = system.reading_noise(frame, step.mean) - system.reading_noise(without, step.mean)
    used = step.evidence.channels
    return R.diagonal() if len(present) == len(used) else R.diagonal()[np.isin(present, used)]
