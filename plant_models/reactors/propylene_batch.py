"""Heat balance of a 50 L batch polypropylene reactor, after Liu and Luan (2023)."""

import math
from typing import Any

from plant_models import Model, Output, Values, Variable, exp

R = 8.314  # J/(mol K)
k0, E = 1.25, 26700.0  # 1/s, J/mol
CA = 11.9  # mol/L of monomer
dH = 63600.0  # J/mol released
U, S = 278.6, 0.75  # W/(m2 K), m2
V, rho, Cp = 35.0, 900.0, 2.343  # L, g/L, J/(g K): the contents
Vc, rho_c, Cpc = 24.0, 1000.0, 4.2  # the cooling water


def heat_release(v: Values) -> Any:
    return v.act * V * k0 * CA * dH * exp(-E / (R * (v.Tr + 273.15)))


def rates(v: Values) -> dict[str, Any]:
    cooling = v.Us * U * S * (v.Tr - v.Tc)
    return {
        "Tr": (heat_release(v) - cooling) / (rho * V * Cp),
        "Tc": cooling / (rho_c * Vc * Cpc) - v.Fc * (v.Tc - v.Ti) / Vc,
    }


model = Model(
    name="propylene_batch",
    description="Temperatures of a batch polypropylene reactor",
    states={
        "Tr": Variable(66.2348, "degC", "Reactor temperature", (0, 150), std=5, drift=0.2),
        "Tc": Variable(53.9208, "degC", "Cooling water temperature", (0, 100), std=10, drift=0.2),
    },
    inputs={
        "Ti": Variable(50.0, "degC", "Coolant inlet temperature", (5, 90)),
        "Fc": Variable(0.15625, "L/s", "Coolant flow", (0, 1)),
    },
    parameters={
        "act": Variable(1.0, "", "Reaction activity", (0, 2), std=0.1, drift=0.1),
        "Us": Variable(1.0, "", "Heat transfer", (0.1, 2), std=0.1, drift=0.05),
    },
    outputs={"q": Output(heat_release, "W", "Heat release", (0, math.inf))},
    rates=rates,
)
