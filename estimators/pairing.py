"""What a method asks of a setup before it accepts it."""

from estimators.setup import Setup


def initial_of(setup: Setup, name: str) -> float:
    """A state's or parameter's initial value; the nominal one where it is yet to be read."""
    initial = setup.prior(name).initial
    nominal = {**setup.model.states, **setup.model.parameters}[name].nominal
    return initial if isinstance(initial, int | float) else nominal


def drift_of(setup: Setup, name: str) -> float:
    variable = {**setup.model.states, **setup.model.parameters}[name]
    return setup.prior(name).drift_of(variable, initial_of(setup, name))
