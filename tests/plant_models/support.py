import functools

import numpy as np

from plant_models import Values, load_model
from plant_models.dynamics import Dynamics


@functools.cache
def dynamics_of(name):
    return Dynamics(load_model(name))


def nominal(model, **changed):
    """The nominal point and inputs, but for what is named."""
    assert set(changed) <= set(model.variables)
    return tuple(
        np.array([changed.get(name, variable.nominal) for name, variable in group.items()], dtype=float)
        for group in ({**model.states, **model.parameters}, model.inputs)
    )


def values(model, **changed):
    variables = {**model.states, **model.inputs, **model.parameters}
    return Values({name: variable.nominal for name, variable in variables.items()} | {"t": 0.0} | changed)


def named(dynamics, point, inputs, time=0.0):
    """Every state, parameter and output at a point."""
    model = dynamics.model
    outputs = dynamics.outputs(point[None], inputs, time)[0]
    return dict(zip([*model.states, *model.parameters, *model.outputs], [*point, *outputs], strict=True))


def run(dynamics, times, **changed):
    """A column per state, parameter and output."""
    point, inputs = nominal(dynamics.model, **changed)
    rows, before = [], times[0]
    for time in times:
        point, before = dynamics.advance(point[None], inputs, before, time)[0], time
        rows.append(named(dynamics, point, inputs, time))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
