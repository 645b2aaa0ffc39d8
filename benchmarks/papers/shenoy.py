"""Shenoy, Prasad and Shah: EKF, UKF and particle filter on the MMA reactor."""

import numpy as np

from benchmarks.papers.study import Scores, Study, rms, trial

_EKF = {
    1: (0.00065, 1.7e-5, 0.025, 0.13, None),
    2: (0.049, 1.0e-3, 0.084, 0.51, None),
    3: (0.048, 9.9e-4, 0.089, 0.52, None),
    4: (0.00066, 1.6e-5, 0.025, 0.13, None),
    5: (0.029, 3.2e-4, 0.55, 0.91, None),
    6: (0.0032, 1.6e-5, 0.084, 0.38, 0.030),
}
_PF = {
    1: (0.00072, 1.9e-5, 0.024, None, None),
    2: (0.048, 1.0e-3, 0.088, None, None),
    3: (0.050, 9.6e-4, 0.067, None, None),
    4: (0.00064, 2.1e-5, 0.022, None, None),
    5: (0.047, 1.3e-4, 1.2, None, None),
    6: (0.0080, 3.4e-5, 0.20, None, 0.039),
}


def run(case, seed, costly):
    estimators = {"ekf": "ekf", "ukf": "ukf"}
    if costly:
        # From case 3 on the readings have outliers, and the particle filter is told so.
        tails = {"degrees_of_freedom": 3} if case >= 3 else {}
        estimators["pf"] = {"name": "pf", "particles": 500, "seed": seed, **tails}
    scores = Scores()
    for label, estimator in estimators.items():
        found = trial(f"mma_cstr/case{case}", seed, estimator=estimator)
        late = found.times >= 1800
        errors = [*map(found.error, ("C_m", "C_I", "T")), found.percent("Mn")]
        errors.append(found.error("m_I") if case == 6 else np.full(len(late), np.nan))
        scores.rows[case, label] = [rms(error[late]) for error in errors]
        scores.plot(f"Case {case}", label, found, "m_I" if case == 6 else "C_m")
    return scores


STUDIES = [
    Study(
        "shenoy",
        "MMA CSTR: RMSE after the first half hour",
        ("Case", "Estimator"),
        ("C_m", "C_I", "T, K", "Mn, %", "m_I"),
        tuple(_EKF),
        run,
        seeds=50,
        costly_seeds=20,
        baselines={
            (case, name): table[case]
            for name, table in (("ekf", _EKF), ("ukf", _EKF), ("pf", _PF))
            for case in table
        },
    )
]
