"""Zhang, Zhang and Hong: parameters that jump, in the growth model and in the styrene reactor."""

import numpy as np

from benchmarks.papers.study import Scores, Study, trial

PARAMETERS = {"2.1": {"f": 1.0}, "2.2": {"kp0": 1e7, "kt0": 1e9}}
# rspe's learning rates are not printed. These were the best of five for each case, on other seeds.
RATES = {"growth": 0.5, "2.1": 0.1, "2.2": 0.3, "2.1n": 0.1, "2.2n": 0.1}


def growth(case, seed, costly):
    scores, rspe = Scores(), {"name": "rspe", "learning_rate": RATES["growth"]}
    for label, changes in ("ukf", {"estimator": "ukf"}), ("rspe", {"estimator": rspe}), ("pf", {}):
        found = trial("growth/jump", seed, **changes)
        scores.rows[(label,)] = [np.mean(found.error(name)[1:] ** 2) for name in ("x", "theta")]
        scores.plot("Growth model", label, found, "theta")
    return scores


def styrene_scores(found, parameters):
    y1, y2, y3, y4 = (np.mean(found.error(name) ** 2) for name in ("y1", "y2", "y3", "y4"))
    scaled = [np.mean((found.error(name) / unit) ** 2) for name, unit in parameters.items()]
    return [(y1 + y2 + y3) / 3, np.mean(scaled), (y1 + y2 + y3 + y4) / 4]


def styrene(case, seed, costly):
    scores, parameters = Scores(), PARAMETERS[case[:3]]
    sensors = {"ukf": {}, "ekf": {"estimator": "ekf"}}
    if costly:
        sensors["rspe"] = {"estimator": {"name": "rspe", "alpha": 0.1, "learning_rate": RATES[case]}}
    for label, changes in sensors.items():
        found = trial(f"styrene_cstr/{case}", seed, **changes)
        scores.rows[case, label] = styrene_scores(found, parameters)
        for name in parameters:
            scores.plot(f"Case {case}", label, found, name)
    return scores


STUDIES = [
    Study(
        "zhang-growth",
        "Growth model: mean squared error",
        ("Estimator",),
        ("State", "theta"),
        ("jump",),
        growth,
        seeds=50,
        baselines={("ukf",): (10.0, 6.5), ("rspe",): (6.3, 3.0)},
        summaries=(("median", np.median), ("mean", np.mean)),
    ),
    Study(
        "zhang-styrene",
        "Styrene CSTR: mean squared error of scaled quantities",
        ("Case", "Estimator"),
        ("States", "Parameters", "Outputs"),
        ("2.1", "2.1n", "2.2", "2.2n"),
        styrene,
        seeds=20,
        costly_seeds=20,
        baselines={
            ("2.1", "ekf"): (1.46e-6, 8.1e-3, 1.17),
            ("2.1", "ukf"): (1.13e-6, 6.6e-3, 1.13),
            ("2.2", "ekf"): (2.0e-6, 8.7e-2, 1.06),
            ("2.2", "ukf"): (1.24e-6, 9.4e-2, 5.2),
            **{("2.1n", name): (9.4e-8, 4.4e-4, 0.067) for name in ("ekf", "ukf")},
            **{("2.2n", name): (1.0e-7, 6.3e-3, 0.157) for name in ("ekf", "ukf")},
        },
    ),
]
