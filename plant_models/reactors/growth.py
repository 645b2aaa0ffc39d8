"""The scalar growth model, a standard hard case for filters: its measurement hides the state's sign."""

from typing import Any

from plant_models import Model, Output, Values, Variable, cos


def step(v: Values) -> dict[str, Any]:
    k = v.t + 1  # the number of the step that is being computed
    return {"x": v.x / 2 + v.theta * v.x / (1 + v.x**2) + 8 * cos(1.2 * k)}


model = Model(
    name="growth",
    description="Scalar growth model with a squared measurement",
    # The drifts are 0.1 and 0.01 a step.
    states={"x": Variable(0.0, "", "State", std=1.0, drift=6.0, typical=10.0)},
    parameters={"theta": Variable(25.0, "", "Growth coefficient", (0, 100), std=1.0, drift=0.6)},
    outputs={"z": Output(lambda v: v.x**2 / 20, "", "Measurement")},
    step=step,
    period=1.0,
)
