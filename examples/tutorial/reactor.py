"""A cooled, continuous polymerization reactor with first-order kinetics."""

from plant_models import Model, Output, Variable, exp

VOLUME = 2.0  # m3
HEATING = 30.0  # K for each kmol/m3 that reacts
COOLING = 6.0  # 1/h


def rates(v):
    reaction = v.activity * v.k * exp(-4000 * (1 / v.T - 1 / 340)) * v.C
    flushing = v.F / VOLUME
    return {
        "C": flushing * (v.C_in - v.C) - reaction,
        "T": flushing * (320 - v.T) + HEATING * reaction - v.U * COOLING * (v.T - v.T_c),
    }


model = Model(
    name="reactor",
    time_unit="h",
    states={
        "C": Variable(2.0, "kmol/m3", "Monomer", bounds=(0, 10)),
        "T": Variable(340.0, "K", "Temperature", bounds=(273, 450)),
    },
    inputs={
        "F": Variable(2.0, "m3/h", "Feed flow", bounds=(0, 10)),
        "C_in": Variable(4.0, "kmol/m3", "Monomer in the feed", bounds=(0.1, 10)),
        "T_c": Variable(333.0, "K", "Coolant temperature", bounds=(273, 400)),
    },
    parameters={
        "activity": Variable(1.0, "", "Catalyst activity", bounds=(0.1, 3)),
        "k": Variable(1.0, "1/h", "Rate constant at 340 K", bounds=(0, 100)),
        "U": Variable(1.0, "", "Heat transfer, relative to the design", bounds=(0.1, 3)),
    },
    outputs={"X": Output(lambda v: 1 - v.C / v.C_in, "", "Conversion", bounds=(0, 1))},
    rates=rates,
)
