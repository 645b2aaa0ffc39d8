"""Runs a scenario, one sampling instant at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

from plant_models import IntegrationError
from simulator.drivers import BEFORE_START, InputDriver, ParameterDriver, StateNoise
from simulator.errors import ScenarioError
from simulator.faults import TagFaults
from simulator.instruments import Instrument
from simulator.laboratory import Laboratory, LabResult
from simulator.plant import Numbers, Plant
from simulator.scenario import Scenario
from simulator.schedule import Schedule


@dataclass(frozen=True)
class Instant:
    """One row of a run, in the model's units. What is undefined is NaN.

    time      elapsed seconds
    inputs    what the estimator is told holds from now on; the nominal value where there is no tag
    readings  the online measurements now
    truth     the states, outputs and parameters now
    lab       the results that are reported now
    running   false between batches
    actual    the inputs that the plant feels from now on
    grade     the number of the product, or 0 if the scenario has none
    """

    time: float
    inputs: Numbers
    readings: Numbers
    truth: Numbers
    lab: tuple[LabResult, ...]
    running: bool = True
    actual: Numbers = field(default_factory=dict)
    grade: float = 0.0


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
    inputs = {name: InputDriver(scenario, name, entry, seed) for name, entry in scenario.inputs.items()}
    parameter_drivers = {
        name: ParameterDriver(scenario, name, entry, seed) for name, entry in file.parameters.items()
    }
    moving = {name: driver for name, driver in parameter_drivers.items() if not driver.constant}
    noises = {name: StateNoise(scenario, name, s.noise, seed) for name, s in file.states.items() if s.noise}
    instruments = {name: Instrument(scenario, name, entry, seed) for name, entry in file.measurements.items()}
    laboratory = file.lab and Laboratory(scenario, file.lab, seed)
    failing_inputs, failing_sensors = TagFaults(file.faults), TagFaults(file.faults)

    grade = Schedule(file.grade.value, file.grade.changes) if file.grade else Schedule(0.0, ())

    def parameters_at(sample: int) -> Numbers:
        when = scenario.time_of(sample), scenario.schedule_time(sample), scenario.batch_number(sample)
        return first_parameters | {name: driver.next_value(*when) for name, driver in moving.items()}

    def warmed_up(states: Numbers, held: Numbers) -> Numbers:
        for sample in range(-scenario.samples_in(file.warm_up), 0):
            time = scenario.time_of(sample)
            truth = states | plant.outputs(states, held, time)
            readings = {name: sensor.read(truth[name], BEFORE_START) for name, sensor in instruments.items()}
            held |= {name: d.told_and_actual(BEFORE_START, 0, readings)[1] for name, d in inputs.items()}
            states = plant.advance(states, held, time)
        return states

    nominal = {name: parameter.nominal for name, parameter in model.parameters.items()}
    first_parameters = nominal | {name: driver.initial for name, driver in parameter_drivers.items()}
    held = {name: driver.initial for name, driver in inputs.items()} | first_parameters
    states = warmed_up(_initial_states(scenario, plant, held), held)
    told: Numbers = {}
    actual = {name: held[name] if file.warm_up else d.uncontrolled(0.0, 0) for name, d in inputs.items()}
    parameters = parameters_at(0)

    for sample in itertools.count():
        schedule_time, batch = scenario.schedule_time(sample), scenario.batch_number(sample)
        model_time = scenario.time_of(scenario.batch_sample(sample))
        if file.batch and model_time == 0:
            for name, driver in inputs.items():
                driver.begin_batch()
                if scenario.inputs[name].batch_spread:
                    # The start rule must see this batch's charge.
                    actual[name] = driver.uncontrolled(schedule_time, batch)
            for instrument in instruments.values():
                instrument.begin_batch()
            states = _initial_states(scenario, plant, actual | parameters)
        # Outputs see the inputs that held until now: the new ones may depend on the readings.
        truth = states | plant.outputs(states, actual | parameters, model_time) | parameters
        readings = {name: sensor.read(truth[name], schedule_time) for name, sensor in instruments.items()}
        readings = failing_sensors.shown(readings, schedule_time)
        for name, driver in inputs.items():
            told[name], actual[name] = driver.told_and_actual(schedule_time, batch, readings)
        yield Instant(
            time=scenario.time_of(sample),
            inputs=failing_inputs.shown(told, schedule_time),
            readings=readings,
            truth=truth,
            lab=laboratory.step(sample, truth) if laboratory else (),
            running=scenario.running(sample),
            actual=dict(actual),
            grade=grade(schedule_time),
        )
        coming = parameters_at(sample + 1)
        # A discrete model is x[k] = f(x[k-1], parameters[k]); a continuous one holds them from k on.
        states = plant.advance(states, actual | (coming if model.step else parameters), model_time)
        states |= {name: noise.disturb(states[name]) for name, noise in noises.items()}
        parameters = coming


def _initial_states(scenario: Scenario, plant: Plant, held: Numbers) -> Numbers:
    given = {
        name: scenario.scale(name, entry).to_model(entry.initial)
        for name, entry in scenario.file.states.items()
        if entry.initial is not None
    }
    if scenario.file.start == "steady":
        return plant.settle(plant.start({}, held), held) | given
    return plant.start(given, held)
