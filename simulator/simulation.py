"""Runs a scenario, one sampling instant at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from plant_models import IntegrationError
from simulator.drivers import InputDriver, ParameterDriver, StateNoise
from simulator.errors import ScenarioError
from simulator.instruments import Instrument
from simulator.laboratory import Laboratory, LabResult
from simulator.plant import Numbers, Plant
from simulator.scenario import Scenario


@dataclass(frozen=True)
class Instant:
    """One row of a run, in the model's units. What is undefined is NaN.

    time      elapsed seconds
    inputs    what the estimator is told holds from now on
    readings  the online measurements now
    truth     the states, outputs and parameters now
    lab       the results that are reported now
    """

    time: float
    inputs: Numbers
    readings: Numbers
    truth: Numbers
    lab: tuple[LabResult, ...]


def simulate(scenario: Scenario, seed: int | None = None) -> Iterator[Instant]:
    """The instants from time zero to the duration, or without end if the scenario repeats."""
    seed = scenario.file.seed if seed is None else seed
    if seed < 0:
        raise ScenarioError(f"the seed {seed} is negative. Use a whole number from 0 up.")
    instants = _explaining_failure(scenario, _instants(scenario, seed))
    return instants if scenario.file.repeat else one_cycle(scenario, instants)


def one_cycle(scenario: Scenario, instants: Iterator[Instant]) -> Iterator[Instant]:
    return itertools.islice(instants, scenario.samples_in(scenario.file.duration) + 1)


def _explaining_failure(scenario: Scenario, instants: Iterator[Instant]) -> Iterator[Instant]:
    time = 0.0
    try:
        for instant in instants:
            time = instant.time
            yield instant
    except IntegrationError as error:
        raise ScenarioError(
            f"{scenario.name}: the plant cannot be simulated beyond {time:g} s: {error}. "
            "Check the scenario's values and the model's equations."
        ) from error


def _instants(scenario: Scenario, seed: int) -> Iterator[Instant]:
    file, model = scenario.file, scenario.model
    plant = Plant(model, file.interval)
    inputs = {name: InputDriver(scenario, name, entry) for name, entry in scenario.inputs.items()}
    moving_inputs = {name: driver for name, driver in inputs.items() if not driver.constant}
    drifts = {name: ParameterDriver(scenario, name, entry, seed) for name, entry in file.parameters.items()}
    noises = {name: StateNoise(scenario, name, s.noise, seed) for name, s in file.states.items() if s.noise}
    instruments = {name: Instrument(scenario, name, entry, seed) for name, entry in file.measurements.items()}
    laboratory = file.lab and Laboratory(scenario, file.lab, seed)

    told = {name: driver.initial for name, driver in inputs.items()}
    parameters = {name: parameter.nominal for name, parameter in model.parameters.items()}
    parameters |= {name: driver.initial for name, driver in drifts.items()}
    states = _initial_states(scenario, plant, told | parameters)
    actual = {name: driver.uncontrolled(0.0) for name, driver in inputs.items()}

    for sample in itertools.count():
        time, schedule_time = scenario.time_of(sample), scenario.schedule_time(sample)
        parameters |= {name: driver.next_value(schedule_time) for name, driver in drifts.items()}
        # Outputs see the inputs that held until now: the new ones may depend on the readings.
        truth = states | plant.outputs(states, actual | parameters, time) | parameters
        readings = {name: sensor.read(truth[name], schedule_time) for name, sensor in instruments.items()}
        for name, driver in moving_inputs.items():
            told[name], actual[name] = driver.told_and_actual(schedule_time, readings)
        yield Instant(
            time, dict(told), readings, truth, laboratory.visit(sample, truth) if laboratory else ()
        )
        states = plant.advance(states, actual | parameters, time)
        states |= {name: noise.disturb(states[name]) for name, noise in noises.items()}


def _initial_states(scenario: Scenario, plant: Plant, held: Numbers) -> Numbers:
    given = {
        name: scenario.scale(name, entry).to_model(entry.initial)
        for name, entry in scenario.file.states.items()
        if entry.initial is not None
    }
    if scenario.file.start == "steady":
        return plant.settle(plant.start({}, held), held) | given
    return plant.start(given, held)
