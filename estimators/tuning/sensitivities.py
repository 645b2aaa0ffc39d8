"""How the innovations of a pass would change with the noise settings, found without another pass.

The Kalman recursion is differentiated with its own A, H and K held as they were, for all settings
at once. That is exact for a linear model (Gupta and Mehra, 1974), and close for others.
"""

from collections.abc import Sequence

import numpy as np

from estimators.tuning.innovations import Innovations
from estimators.tuning.knobs import Noise
from estimators.values import Array


def noise_sensitivities(found: Innovations, noises: Sequence[Noise]) -> tuple[Array, Array]:
    """d(error)/std and d(log std), with a row per used reading and a column per reading noise or drift."""
    d_innovations, d_covariances = _differentiate(found, noises)
    place = np.cumsum(found.used).reshape(found.used.shape) - 1
    d_error, d_log_std = np.zeros((2, found.used.sum(), len(noises)))
    z = found.z
    for group in found.groups:
        cells = np.ix_(group.rows, group.channels)
        whiten = np.linalg.inv(group.root)[:, None]
        M = whiten @ np.array([d_covariances[i] for i in group.steps]) @ whiten.swapaxes(2, 3)
        moved = whiten @ np.array([d_innovations[i] for i in group.steps])[..., None]
        moved -= np.tril(M, -1) @ z[cells][:, None, :, None]
        d_error[place[cells]] = moved[..., 0].swapaxes(1, 2)
        d_log_std[place[cells]] = M.diagonal(axis1=2, axis2=3).swapaxes(1, 2) / 2
    return d_error, d_log_std


def _differentiate(found: Innovations, noises: Sequence[Noise]) -> tuple[dict[int, Array], dict[int, Array]]:
    first = found.steps[0].system
    count, n, channels = len(noises), first.size, len(first.channels)
    # A variance changes by twice itself with the logarithm of its standard deviation.
    on_Q, on_R = np.zeros((count, n, n)), np.zeros((count, channels, channels))
    for i, noise in enumerate(noises):
        at = first.names.index(noise.name) if noise.kind == "drift" else noise.channel(first.setup)
        (on_Q if noise.kind == "drift" else on_R)[i, at, at] = 2
    selections = {step.evidence.channels.tobytes(): step.evidence.channels for step in found.steps}
    on_used = {key: on_R[:, used][:, :, used] for key, used in selections.items()}
    dx, dP = np.zeros((count, n)), np.zeros((count, n, n))
    d_innovations, d_covariances = {}, {}
    for index, (_, frame, since, system, evidence) in enumerate(found.steps):
        A, H, K = evidence.transition, evidence.observation, evidence.gain
        assert A is not None and H is not None and K is not None
        if since is None:
            dx, dP = np.zeros_like(dx), np.zeros_like(dP)
        else:
            dx, dP = dx.dot(A.T), A @ dP @ A.T + on_Q * system.process_noise(since, frame.time)
        if not len(evidence.channels):
            continue
        R = system.reading_variance(frame)
        if len(R) > len(evidence.channels):
            R = R[np.isin(system.select(frame.readings).channels, evidence.channels)]
        dR, dPH = on_used[evidence.channels.tobytes()] * R, dP @ H.T
        d_innovations[index] = d_innovation = -dx.dot(H.T)
        d_covariances[index] = dS = H @ dPH + dR
        weighted = np.linalg.solve(evidence.covariance, evidence.innovation)
        dx = dx + (dPH - K @ dS) @ weighted + d_innovation.dot(K.T)
        kept = np.eye(n) - K.dot(H)
        dP = kept @ dP @ kept.T + K @ dR @ K.T
    return d_innovations, d_covariances
