"""Lu, Morris and Martin: Bayesian parameter estimates in the MMA batch."""

import dataclasses

import numpy as np

from benchmarks.papers.study import Scores, Study, load, rms, trial
from benchmarks.runs import entries_of, plan_for, simulated

SAMPLES = (10, 70, 120)


def noise_free_frames():
    """Study 1's sensor, and the frames of a plant whose instruments, and so whose controller, are exact."""
    scenario = load("mma_batch/study1")
    exact = {
        name: entry.model_copy(update={"noise": None}) for name, entry in scenario.file.measurements.items()
    }
    quiet = dataclasses.replace(scenario, file=scenario.file.model_copy(update={"measurements": exact}))
    plan = plan_for(scenario)
    return plan, list(entries_of(scenario, plan, simulated(quiet, 0)))


def constants(prior, seed, costly):
    scores, found = Scores(), trial("mma_batch/study1", seed, estimator={"name": "bayes", "prior": prior})
    Is, gd = found.outcome.column("Is"), found.outcome.column("gd")
    claimed = 100 * found.outcome.column("Is", "std") / Is
    for n in SAMPLES:
        scores.rows[prior, n] = [
            found.percent("Is")[n],
            found.percent("gd")[n],
            Is[n] * gd[n] / 0.0045 - 100,
            claimed[n],
        ]
    for name in "Is", "gd":
        scores.plot(f"Study 1, {prior} prior", "bayes", found, name)
    return scores


def drifting(study, seed, costly):
    scores, name = Scores(), {2: "gt", 3: "Us"}[study]
    estimators = {"bayes, reset": {"name": "bayes", "reset": True}, "bayes": "bayes", "ekf": "ekf"}
    for label, estimator in estimators.items():
        found = trial(f"mma_batch/study{study}", seed, estimator=estimator)
        # A sample shows the factor that held during the minute before it.
        errors = found.outcome.column(name)[1:] - found.truth(name)[:-1]
        scores.rows[study, label] = [rms(errors[10:60]), rms(errors[60:])]
        scores.plot(f"Study {study}", label, found, name)
    return scores


STUDIES = [
    Study(
        "lu-constants",
        "MMA batch, study 1: error of the fit to the first samples",
        ("Prior", "Samples"),
        ("Is, %", "gd, %", "Is gd, %", "Claimed std of Is, %"),
        ("normal", "uniform"),
        constants,
        seeds=40,
        baselines={
            ("normal", 10): (34, 25, 1.8, None),
            ("normal", 70): (20, 16, 0.33, None),
            ("normal", 120): (5.0, 5.0, 0.19, None),
            ("uniform", 10): (1400, 590, 2.2, None),
            ("uniform", 70): (25, 22, 0.44, None),
            ("uniform", 120): (4.9, 5.0, 0.19, None),
        },
        summaries=(("RMS", rms),),
    ),
    Study(
        "lu-drift",
        "MMA batch, studies 2 and 3: RMSE of the drifting factor",
        ("Study", "Estimator"),
        ("Minutes 11-60", "Minutes 61-120"),
        (2, 3),
        drifting,
        seeds=40,
        baselines={
            (2, "bayes, reset"): (0.042, 0.086),
            (2, "ekf"): (0.013, 0.086),
            (3, "bayes, reset"): (0.056, 0.146),
            (3, "ekf"): (0.041, 0.103),
        },
        summaries=(("mean", np.mean),),
    ),
]
