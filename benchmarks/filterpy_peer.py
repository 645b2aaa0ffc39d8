"""The MMA reactor as one would write it for FilterPy, or for a particle filter in NumPy."""

import math

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter


def rates(x, u, lib=math):
    """Per hour. `lib` is math for one point, or an array library for a column per point."""
    C_m, C_I, T, D0, D1, T_j = x
    F, F_I, F_cw, C_min, C_Iin, T_in, T_w0 = u
    RT = 8.314 * T
    k_p = 1.77e9 * lib.exp(-1.8283e4 / RT)
    k_I = 3.792e18 * lib.exp(-1.2877e5 / RT)
    k_fm = 1.0067e15 * lib.exp(-7.4478e4 / RT)
    termination = lib.exp(-2.9442e3 / RT)
    k_tc, k_td = 3.8223e10 * termination, 3.1457e11 * termination
    P0 = lib.sqrt(1.16 * k_I * lib.fabs(C_I) / (k_tc + k_td))
    growth, cooling = (k_p + k_fm) * C_m * P0, 1440 * (T - T_j)
    return [
        10 * F * (C_min - C_m) - growth,
        10 * (F_I * C_Iin - F * C_I) - k_I * C_I,
        10 * F * (T_in - T) + 57800 * k_p * C_m * P0 / 1732 - cooling / 173.2,
        (0.5 * k_tc + k_td) * P0**2 + k_fm * C_m * P0 - 10 * F * D0,
        100.12 * growth - 10 * F * D1,
        50 * F_cw * (T_w0 - T_j) + cooling / 84,
    ]


def rk4(x, seconds, u, lib=math, array=np.array, steps=2):
    h = seconds / 3600 / steps
    for _ in range(steps):
        k1 = array(rates(x, u, lib))
        k2 = array(rates(x + h / 2 * k1, u, lib))
        k3 = array(rates(x + h / 2 * k2, u, lib))
        k4 = array(rates(x + h * k3, u, lib))
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x


def run_filterpy(system, frames):
    """The means after each frame but the first, with the tuning of `system`."""
    prior = system.prior(frames[0].time, frames[0].inputs)
    points = MerweScaledSigmaPoints(6, alpha=1, beta=2, kappa=0)
    ukf = UnscentedKalmanFilter(dim_x=6, dim_z=2, dt=30, hx=lambda x: x[[2, 5]], fx=rk4, points=points)
    ukf.x, ukf.P = prior.mean.copy(), prior.covariance.copy()
    ukf.Q, ukf.R = system.process_noise(0, 30), np.diag(system.reading_variance(frames[0]))
    means = []
    for frame in frames[1:]:
        ukf.predict(u=frame.inputs.tolist())
        ukf.update(frame.readings)
        means.append(ukf.x)
    return np.array(means)
