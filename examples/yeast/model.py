"""Fed-batch baker's yeast with overflow metabolism, reduced from Sonnleitner and Käppeli.

Glucose is respired up to a capacity, and the rest ferments to ethanol. Spare capacity respires
ethanol. The constants are effective values, fitted to three runs in a 0.5 L fermenter.
"""

import math

from plant_models import Model, Output, Variable, exp, log, minimum

GLUCOSE_IN_FEED = 200.0  # g/L
AIR = 30.0  # L/h
CO2_IN_AIR = 0.04  # % by volume
MOLAR_VOLUME = 25.1  # L/mol at 32 degC
GLUCOSE, ETHANOL, BIOMASS = 30.03, 23.03, 25.0  # g per mole of carbon
HALF_SATURATION = 0.1  # g/L
FERMENTATIVE_YIELD = 0.05  # g biomass per g glucose


def saturation(concentration):
    # abs() keeps the pole away from a filter's trial points just below zero.
    return concentration / (abs(concentration) + HALF_SATURATION)


def rates(v):
    X = exp(v.ln_X)
    uptake = v.qs_max * saturation(v.S / v.V)
    respired = minimum(uptake, v.qo_max)
    fermented = uptake - respired
    ethanol_used = v.qe_max * saturation(v.E / v.V) * (1 - respired / v.qo_max)
    ethanol_made = v.Y_es * fermented
    growth = v.g * (v.Y_xs * respired + v.Y_xe * ethanol_used) + FERMENTATIVE_YIELD * fermented
    growth -= v.upkeep
    # Carbon that ends up in no product leaves as CO2.
    carbon = (
        (uptake - v.Y_by * fermented) / GLUCOSE + (ethanol_used - ethanol_made) / ETHANOL - growth / BIOMASS
    )
    return {
        "ln_X": growth,
        "S": GLUCOSE_IN_FEED * v.F - uptake * X,
        "E": (ethanol_made - ethanol_used) * X,
        "V": v.F,
        "CO2": (CO2_IN_AIR + 100 * MOLAR_VOLUME * carbon * X / AIR - v.CO2) / v.tau,
    }


POSITIVE = (0, math.inf)

model = Model(
    name="yeast",
    description="Fed-batch baker's yeast",
    time_unit="h",
    states={
        # As a logarithm, because its uncertainty is a share of a mass that grows thirtyfold.
        "ln_X": Variable(-0.4, "", "Logarithm of the dry biomass in g", (-7, 7)),
        "S": Variable(1.0, "g", "Glucose", (0, 500)),
        "E": Variable(0.0, "g", "Ethanol", (0, 500)),
        "V": Variable(0.5, "L", "Volume", (0.1, 2)),
        "CO2": Variable(CO2_IN_AIR, "%", "CO2 in the off-gas, by volume", (0, 100)),
    },
    inputs={
        "F": Variable(0.0069, "L/h", "Feed", (0, 0.1)),
        "X0": Variable(0.672, "g", "Dry biomass charged", (0.01, 100)),
        "S0": Variable(1.0, "g", "Glucose charged", (0, 100)),
    },
    parameters={
        "g": Variable(1.0, "", "Multiplier on the respiratory yields", (0.2, 2)),
        "qs_max": Variable(1.69, "1/h", "Greatest glucose uptake", (0.1, 10)),
        "qo_max": Variable(0.415, "1/h", "Respiratory capacity, as glucose", (0.05, 5)),
        "qe_max": Variable(0.215, "1/h", "Greatest ethanol uptake", (0, 5)),
        "Y_xs": Variable(0.581, "", "Biomass from respired glucose", (0, 1)),
        "Y_xe": Variable(0.813, "", "Biomass from ethanol", (0, 1.1)),
        "Y_es": Variable(0.389, "", "Ethanol from fermented glucose", (0, 0.52)),
        "Y_by": Variable(0.244, "", "By-products from fermented glucose", (0, 1)),
        "upkeep": Variable(0.0, "1/h", "Biomass respired for maintenance", (0, 0.1), typical=0.01),
        "tau": Variable(0.174, "h", "Lag of the off-gas", (0.01, 2)),
    },
    outputs={
        "cX": Output(lambda v: exp(v.ln_X) / v.V, "g/L", "Dry biomass", POSITIVE),
        "cS": Output(lambda v: v.S / v.V, "g/L", "Glucose", POSITIVE),
        "cE": Output(lambda v: v.E / v.V, "g/L", "Ethanol", POSITIVE),
    },
    rates=rates,
    start=lambda v: {"ln_X": log(v.X0), "S": v.S0},
)
