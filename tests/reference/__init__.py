"""Trajectories from a separate implementation of each reactor, integrated with SciPy's Radau."""

from pathlib import Path

import numpy as np

# What differs from the nominal inputs and parameters during each run, and its relative tolerance.
RUNS = {
    "mma_cstr": ({"F_cw": 0.17468}, 1e-6),
    "styrene_cstr": ({"F_i": 2e-5, "Q": -1.0}, 1e-6),
    "styrene_solution_cstr": ({"F1": 7.9e-5}, 1e-6),
    "copolymer_cstr": (
        {"Ga": 20, "Gb": 85, "Gi": 0.25, "Gs": 38, "Gt": 3.5, "Gz": 0.1, "Tj": 338, "Tf": 350},
        1e-6,
    ),
    "mma_batch": ({"Tin": 342.15, "Is": 0.9, "gd": 0.95, "gt": 0.9, "Us": 0.8}, 1e-5),
}


def trajectory(name):
    """The times in seconds, and the other columns by name."""
    table = np.genfromtxt(Path(__file__).parent / f"{name}.reference.csv", delimiter=",", names=True)
    time, *columns = table.dtype.names
    return table[time] * (3600 if time == "t_h" else 1), {column: table[column] for column in columns}
