"""The Temperature Control Lab: two heaters on one board, each with a lagging temperature sensor."""

from plant_models import Model, Variable


def loss(v, heater):
    """Radiation and natural convection both grow faster than the temperature difference."""
    warmer = heater - v.Ta
    return v.a * warmer * (1 + v.n * warmer)


def rates(v):
    exchange = v.c * (v.H1 - v.H2)
    return {
        "H1": v.g * v.b * v.Q1 - loss(v, v.H1) - exchange,
        "T1": (v.H1 - v.T1) / v.tau,
        "H2": exchange - loss(v, v.H2),
        "T2": (v.H2 - v.T2) / v.tau,
    }


def temperature(description):
    return Variable(22.0, "degC", description, bounds=(-20, 150))


model = Model(
    name="tclab",
    description="Two coupled heaters",
    time_unit="s",
    states={
        "H1": temperature("Heater 1"),
        "T1": temperature("Sensor 1"),
        "H2": temperature("Heater 2"),
        "T2": temperature("Sensor 2"),
    },
    inputs={"Q1": Variable(0.0, "%", "Power of heater 1", bounds=(0, 100))},
    parameters={
        "Ta": temperature("Ambient"),
        "g": Variable(1.0, "", "Heater gain", bounds=(0.1, 3)),
        "b": Variable(0.00552, "K/(s %)", "Heating rate", bounds=(0, 0.1)),
        "a": Variable(0.00568, "1/s", "Loss to the room", bounds=(0, 0.1)),
        "n": Variable(0.0, "1/K", "Growth of that loss with temperature", bounds=(0, 0.05), typical=0.01),
        "c": Variable(0.00240, "1/s", "Exchange between the heaters", bounds=(0, 0.1)),
        "tau": Variable(20.0, "s", "Lag of the sensors", bounds=(1, 200)),
    },
    rates=rates,
)
