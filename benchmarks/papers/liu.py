"""Liu and Luan: recursive EM against the augmented-state filter, on the propylene reactor."""

from benchmarks.papers.study import Scores, Study, rms, trial


def _drift(variance_per_sample):
    return {"drift": (360 * variance_per_sample) ** 0.5}


def _rem(q, **options):
    return {"estimator": {"name": "rem", **options}, "states": {"Tr": _drift(q), "Tc": _drift(q)}}


# Each tuning, and the baseline's score with it.
TUNINGS = {
    "case": {
        "askf": ({}, 0.0874),
        "rem, decaying step": (_rem(2e-3), 0.0952),
        "rem, constant step": (_rem(5e-3, step_size=0.15, step_decay=100), 0.1256),
        "rem, step 1/k": (_rem(2e-2, step_size=0, step_decay=1), 0.1521),
        "askf, too much drift": ({"parameters": {"a1": _drift(1e-6), "a2": _drift(1e-6)}}, 0.1158),
    },
    "fault": {
        "askf": ({}, 0.1043),
        "rem, decaying step": (_rem(2e-3, step_size=0.15, step_decay=0.4), 0.1112),
    },
}


def run(plant, seed, costly):
    scores = Scores()
    for case in 1, 2:
        for label, (changes, _) in TUNINGS[plant].items():
            found = trial(f"propylene_batch/{plant}{case}", seed, **changes)
            share = (rms(found.error("Tr")[1:]) + rms(found.error("Tc")[1:])) / 4
            scores.rows.setdefault((plant, label), [0.0])[0] += share
            if label in TUNINGS["fault"]:
                scores.plot(f"{plant}{case}", label, found, "Tr")
    return scores


STUDIES = [
    Study(
        "liu",
        "Propylene batch: RMSE of both temperatures in both cases",
        ("Plant", "Estimator"),
        ("RMSE, K",),
        tuple(TUNINGS),
        run,
        seeds=50,
        baselines={(p, label): (score,) for p in TUNINGS for label, (_, score) in TUNINGS[p].items()},
    )
]
