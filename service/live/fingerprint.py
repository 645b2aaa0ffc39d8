"""Tells whether a stored memory was made by the same sensor: the same equations, estimator and tuning."""

import dataclasses
import functools
import hashlib
import json
from typing import Any

import casadi

from plant_models import Model
from plant_models.tracing import SYMBOLS_LOCK, trace
from service.config.plan import SensorPlan

# These settings do not affect the estimator's state, or enter the fingerprint through `plan.setup`.
_NOT_TUNING = {
    "description", "plant", "model", "estimator", "max_lab_delay", "write_back", "batch", "running", "grade",
    "inputs", "measurements", "lab", "states", "parameters", "alarms", "grades", "forecast", "display",
    "shadow_of",
}  # fmt: skip
_NOT_IN_SETUP = "model", "errors", "pauses"


def fingerprint(plan: SensorPlan) -> str:
    """What is empty or at its default is left out, so that a release which adds to these changes nothing."""
    setup = {field.name: getattr(plan.setup, field.name) for field in dataclasses.fields(plan.setup)}
    content = {
        "model": model_fingerprint(plan.model),
        "setup": {name: part for name, part in setup.items() if part and name not in _NOT_IN_SETUP},
        "errors": _written_errors(plan),
        "estimator": [plan.method.name, plan.method.options.model_dump(exclude_defaults=True)],
        "batches": bool(plan.batch),
        "detection": plan.settings.alarms.enabled,
        "settings": plan.settings.model_dump(exclude=_NOT_TUNING, exclude_defaults=True),
    }
    return _digest({key: part for key, part in content.items() if part})


def _written_errors(plan: SensorPlan) -> dict[str, Any]:
    """As written and not as planned, since the defaults also apply to a sensor stored without them."""
    settings = plan.settings
    keys = {
        "inputs": ("accuracy", "std"),
        "measurements": ("accuracy",),
        "parameters": ("accuracy",),
        "lab": ("time_std",),
    }
    return {
        f"{table}.{name}.{key}": [getattr(entry, key), entry.unit]
        for table, names in keys.items()
        for name, entry in getattr(settings, table).items()
        for key in names
        if getattr(entry, key) is not None
    }


@functools.lru_cache(maxsize=64)
def model_fingerprint(model: Model) -> str:
    traced = trace(model)
    with SYMBOLS_LOCK:
        functions = {name: part for name, part in vars(traced).items() if isinstance(part, casadi.Function)}
        equations = {name: steps for name, part in functions.items() if (steps := _instructions(part))}
    variables = [
        [(name, _given(variable, "description", "formula")) for name, variable in group.items()]
        for group in (model.states, model.inputs, model.parameters, model.outputs)
    ]
    return _digest([equations, variables, model.seconds_per_time_unit, model.period])


def _instructions(function: Any) -> list[Any]:
    """What is computed, whatever the file's comments, layout and local names."""
    return [
        (operation, function.instruction_output(k), function.instruction_constant(k))
        if (operation := function.instruction_id(k)) == casadi.OP_CONST
        else (operation, function.instruction_output(k), function.instruction_input(k))
        for k in range(function.n_instructions())
    ]


def _given(value: Any, *left_out: str) -> dict[str, Any]:
    if not dataclasses.is_dataclass(value):
        return dict(value.model_dump(exclude_defaults=True) if hasattr(value, "model_dump") else value)
    return {
        field.name: getattr(value, field.name)
        for field in dataclasses.fields(value)
        if field.name not in left_out and getattr(value, field.name) != field.default
    }


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=_given).encode()).hexdigest()
