"""Isothermal batch polymerization of methyl methacrylate in solution, started by AIBN.

Radicals are at steady state and terminate by disproportionation. The volume is constant, and there
is no gel effect. kd_343, kt_343, E_t and C_s are effective values, fitted to eight batches.
"""

import math

from plant_models import Model, Output, Variable, exp, sqrt

MONOMER = 100.12  # g/mol
EFFICIENCY = 0.6
# Before any polymer exists its averages are 0/0, so they count in the next second's production.
MOMENT = 1.0  # s


def kinetics(v):
    """The rates at which initiator decays, monomer is used and chains end."""
    colder = 1 / v.T - 1 / 343
    kd = v.kd_343 * exp(-15500 * colder)
    kp = 2.67e6 * exp(-2689 / v.T)
    kt = v.kt_343 * exp(v.ln_f_t - v.E_t * colder)
    radicals = sqrt(2 * EFFICIENCY * kd * v.I / kt)
    propagation = kp * v.M0 * (1 - v.X) * radicals
    ending = exp(v.ln_f_c) * (kt * radicals + v.C_s * kp * v.S) * radicals
    return kd * v.I, propagation, ending


def rates(v):
    decay, propagation, ending = kinetics(v)
    return {"I": -decay, "X": propagation / v.M0, "m0": ending, "m2": 2 * propagation**2 / ending}


def moments(v):
    rate = rates(v)
    return v.m0 + MOMENT * rate["m0"], v.M0 * (v.X + MOMENT * rate["X"]), v.m2 + MOMENT * rate["m2"]


def average(order):
    return lambda v: MONOMER * moments(v)[order] / moments(v)[order - 1]


POSITIVE = (0, math.inf)

model = Model(
    name="mma_solution",
    description="Batch solution polymerization of methyl methacrylate",
    time_unit="s",
    states={
        "I": Variable(0.03, "mol/L", "Initiator", (0, 1), drift=0),
        "X": Variable(0.5, "", "Conversion", (0, 1), drift=0.01),
        "m0": Variable(0.005, "mol/L", "Dead chains", (0, 1), drift=0),
        "m2": Variable(500.0, "mol/L", "Second moment of the chain lengths", (0, 1e6), drift=0),
    },
    inputs={
        "T": Variable(343.0, "K", "Temperature", (300, 400)),
        "M0": Variable(2.0, "mol/L", "Monomer charged", (0.1, 10)),
        "S": Variable(8.0, "mol/L", "Solvent", (0, 12)),
        "I0": Variable(0.03, "mol/L", "Initiator charged", (1e-4, 1)),
    },
    parameters={
        "ln_f_t": Variable(0.0, "", "Logarithm of a factor on termination", (-3, 3)),
        "ln_f_c": Variable(0.0, "", "Logarithm of a factor on the ending of chains", (-3, 3)),
        "kd_343": Variable(2.93e-5, "1/s", "Initiator decay at 343 K", (1e-6, 1e-3)),
        "kt_343": Variable(8.51e7, "L/(mol s)", "Termination at 343 K", (1e6, 1e10)),
        "E_t": Variable(3870.0, "K", "Activation energy of termination, over R", (0, 15000)),
        "C_s": Variable(3.9e-4, "", "Transfer to solvent, relative to propagation", (0, 0.01)),
    },
    outputs={
        "Mn": Output(average(1), "g/mol", "Number-average molar mass", POSITIVE),
        "Mw": Output(average(2), "g/mol", "Weight-average molar mass", POSITIVE),
    },
    rates=rates,
    start=lambda v: {"I": v.I0, "X": 0, "m0": 0, "m2": 0},
)
