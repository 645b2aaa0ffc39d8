"""The linear, discrete form of `propylene_batch` that Liu and Luan (2023) print.

It works on absolute values and has no constant term, so it is only usable with a1 and a2 estimated.
"""

from typing import Any

from plant_models import Model, Values, Variable

PERIOD = 10.0  # s


def step(v: Values) -> dict[str, Any]:
    return {
        "Tr": 0.9816 * v.Tr + 0.0283 * v.Tc + PERIOD * v.a1,
        "Tc": 0.0207 * v.Tr + 0.9141 * v.Tc + 0.0651 * v.Ti - 2.0833 * v.Fc + PERIOD * v.a2,
    }


model = Model(
    name="propylene_batch_linear",
    description="Linear model of the batch polypropylene reactor, with unknown inputs",
    states={
        "Tr": Variable(66.2348, "degC", "Reactor temperature", (0, 150), std=5, drift=0.2),
        "Tc": Variable(53.9208, "degC", "Cooling water temperature", (0, 100), std=10, drift=0.2),
    },
    inputs={
        "Ti": Variable(50.0, "degC", "Coolant inlet temperature", (5, 90)),
        "Fc": Variable(0.15625, "L/s", "Coolant flow", (0, 1)),
    },
    parameters={
        "a1": Variable(0.0, "K/s", "Unknown input to Tr", (-1, 1), std=0.03, drift=0.003),
        "a2": Variable(0.0, "K/s", "Unknown input to Tc", (-1, 1), std=0.03, drift=0.003),
    },
    step=step,
    period=PERIOD,
)
