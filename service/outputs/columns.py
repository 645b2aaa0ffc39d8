"""Estimates as lines of CSV, the same over REST and in replay's files."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from estimators import Estimate
from estimators.system import Quantity
from service.sensing.updates import Row


def csv_header(quantities: Sequence[Quantity]) -> str:
    # The names are identifiers, so they need no quotes and no spreadsheet takes them for formulas.
    return ",".join(["time", "quality", *(f"{q.name},{q.name}_std" for q in quantities)]) + "\n"


def csv_line(row: Row, format_time: Callable[[float], str]) -> str:
    """An undefined number is an empty cell."""
    estimate = row.estimate
    numbers = [0.0] * (2 * len(estimate.value))
    numbers[::2], numbers[1::2] = estimate.value.tolist(), estimate.std.tolist()
    cells = (",%.12g,%.12g" * len(estimate.value) % tuple(numbers)).replace("nan", "")
    return f"{format_time(estimate.time)},{row.quality}{cells}\n"


def rearranged(row: Row, layout: Sequence[Quantity], wanted: Sequence[Quantity]) -> Row:
    """A row from before a change of model, in today's columns. What it lacks in today's unit is undefined."""
    if layout == wanted:
        return row
    known = {(q.name, q.unit): i for i, q in enumerate(layout)}
    columns = [known.get((q.name, q.unit), -1) for q in wanted]
    *estimate, readings = (np.append(n, math.nan)[columns] for n in (*row.estimate[1:], row.readings))
    return row._replace(estimate=Estimate(row.estimate.time, *estimate), readings=readings)
