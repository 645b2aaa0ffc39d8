"""The stand-in plant: scenarios, their simulation, and an OPC UA server that plays them."""

from simulator.configuration import sensor_config
from simulator.errors import ScenarioError
from simulator.export import write_run
from simulator.laboratory import LabResult
from simulator.loading import list_scenarios, load_scenario
from simulator.recording import Recording, record
from simulator.scenario import Scenario
from simulator.server import PlantServer
from simulator.simulation import Instant, simulate

__all__ = [
    "Instant",
    "LabResult",
    "PlantServer",
    "Recording",
    "Scenario",
    "ScenarioError",
    "list_scenarios",
    "load_scenario",
    "record",
    "sensor_config",
    "simulate",
    "write_run",
]
