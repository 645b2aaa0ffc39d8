"""Galdeano, Asteasuain and Sánchez: five filters with late molar masses, and moving horizons beside them."""

from benchmarks.papers.study import Scores, Study, rms, trial

FILTERS = ("ekf", "mekf", "ukf", "rcukf", "urnddr")
DELAYS = ("15", "30", "45", "_random")
COLUMNS = ("Mn, %", "Mw, %", "CPU, ms a frame")


def compare(model, case, seed, estimators):
    scores = Scores()
    for estimator in estimators:
        found = trial(f"{model}/{case}", seed, estimator=estimator)
        cost = 1000 * found.seconds / len(found.instants)
        # The first frame is the initial guess, which is no estimator's doing.
        scores.rows[case, estimator] = [*(rms(found.percent(name)[1:]) for name in ("Mn", "Mw")), cost]
        scores.plot(case, estimator, found, "Mw")
    return scores


def styrene(case, seed, costly):
    return compare("styrene_solution_cstr", case, seed, [*FILTERS, *["mhe"] * (case == "estimate_f")])


def copolymer(case, seed, costly):
    return compare("copolymer_cstr", case, seed, FILTERS)


def _baselines(prefix, estimator, *pairs):
    return {(prefix + delay, estimator): (*pair, None) for delay, pair in zip(DELAYS, pairs, strict=True)}


STUDIES = [
    Study(
        "galdeano-styrene",
        "Styrene solution CSTR: RMS relative error of the real-time estimate",
        ("Scenario", "Estimator"),
        COLUMNS,
        (*(plant + delay for plant in ("delay", "mismatch") for delay in DELAYS), "estimate_f"),
        styrene,
        seeds=50,
        baselines=_baselines("delay", "ukf", (0.63, 1.22), (0.38, 1.39), (0.24, 1.44), (0.39, 1.43))
        | _baselines("mismatch", "ukf", (6.6, 6.8), (8.5, 8.7), (9.3, 9.5), (8.4, 8.6)),
    ),
    Study(
        "galdeano-copolymer",
        "Copolymer CSTR: RMS relative error of the real-time estimate",
        ("Scenario", "Estimator"),
        COLUMNS,
        tuple("delay" + delay for delay in DELAYS),
        copolymer,
        seeds=20,
        baselines=_baselines("delay", "ekf", (1.6, 1.9), (1.9, 2.7), (2.1, 3.3), (2.0, 2.8)),
    ),
]
