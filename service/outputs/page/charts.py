"""What static/figures.js draws, for the page and the report. Times are seconds; units are the display's."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pydantic_core

from estimators.system import Quantity
from estimators.values import Array
from service.config.plan import SensorPlan
from service.outputs.status import nominal
from service.sensing.updates import Alarm, LabRecord
from service.thinning import HIGH, LOW, READING, VALUE, Series

Json = dict[str, Any]
_KEY_VALUES = 4


def as_json(content: object) -> bytes:
    return pydantic_core.to_json(content, inf_nan_mode="null")


def key_names(plan: SensorPlan) -> list[str]:
    """What an operator looks at first: lab assays, then outputs that nothing measures, then measurements."""
    inferred = [name for name in plan.model.outputs if name not in plan.measurements]
    names = list(dict.fromkeys([*plan.assays, *inferred]))[: _KEY_VALUES - bool(plan.measurements)]
    return list(dict.fromkeys([*names, *plan.measurements, *plan.model.states]))[:_KEY_VALUES]


def variables(plan: SensorPlan, quantities: Sequence[Quantity], grade: str = "") -> list[Json]:
    """What the page needs to know of each quantity, with the key values first."""
    keys = key_names(plan)
    ordered = sorted(quantities, key=lambda q: keys.index(q.name) if q.name in keys else len(keys))
    return [
        {
            **q._asdict(),
            "unit": plan.display.unit(q.name, q.unit),
            "key": q.name in keys,
            "nominal": None if (start := nominal(plan, q)) is None else plan.display[q.name](start),
            "limits": _limits(plan, q, grade),
        }
        for q in ordered
    ]


def on_display(plan: SensorPlan, quantities: Sequence[Quantity], series: Series) -> Series:
    return series._replace(numbers=plan.display.levels([q.name for q in quantities], series.numbers))


def _limits(plan: SensorPlan, quantity: Quantity, grade: str) -> list[tuple[str, float]]:
    limit = plan.limits_of(grade).get(quantity.name)
    sides = [("low limit", limit.low), ("high limit", limit.high)] if limit else []
    return [(side, plan.display[quantity.name](value)) for side, value in sides if math.isfinite(value)]


def history(
    plan: SensorPlan,
    quantities: Sequence[Quantity],
    published: Series,
    revised: Series,
    lab: Iterable[LabRecord],
    alarms: Iterable[Alarm],
) -> Json:
    return {
        "published": lines(on_display(plan, quantities, published), quantities, value=VALUE),
        "revised": lines(
            on_display(plan, quantities, revised),
            quantities,
            value=VALUE,
            low=LOW,
            high=HIGH,
            reading=READING,
        ),
        "lab": [
            {
                "id": record.result.id,
                "status": record.status,
                "sampled_at": record.result.sampled_at,
                "reported_at": record.result.reported_at,
                "values": {name: plan.display[name](x) for name, x in record.result.values.items()},
                "below": record.result.below,
            }
            for record in lab
        ],
        "alarms": [alarm._asdict() for alarm in alarms],
    }


def lines(series: Series, quantities: Sequence[Quantity], **parts: int) -> Json:
    """`parts` names rows of `series.numbers`, as in `low=LOW`. One that is all NaN is left out."""
    numbers = _rounded(series.numbers)
    defined = np.isfinite(numbers).sum(axis=0)
    return {
        "time": series.time.tolist(),
        "quality": series.quality.tolist(),
        "variables": {
            q.name: {part: numbers[:, row, i].tolist() for part, row in parts.items() if defined[row, i]}
            for i, q in enumerate(quantities)
        },
    }


def _rounded(numbers: Array) -> Array:
    """To eight digits, which halves the JSON."""
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(7 - np.floor(np.log10(np.abs(numbers))), 0, 300)
        rounded: Array = np.round(numbers * scale) / scale
    return rounded
