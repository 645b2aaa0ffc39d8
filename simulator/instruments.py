"""What stands between the truth and a reading: noise, bias and spikes."""

from collections import defaultdict

from simulator.noise import stream, unit_noise
from simulator.scenario import Scenario
from simulator.schedule import Schedule
from simulator.schema import Assay, Measurement


class Instrument:
    """An online sensor or a laboratory assay. Its errors are in the entry's unit."""

    def __init__(self, scenario: Scenario, name: str, entry: Assay, seed: int) -> None:
        self._scale = scenario.scale(name, entry)
        self._bias = Schedule(0.0, entry.bias)
        self._spikes: dict[float, float] = defaultdict(float)
        source = f"lab.{name}"
        if isinstance(entry, Measurement):
            source = f"measurements.{name}"
            for spike in entry.spikes:
                self._spikes[spike.at] += spike.by
        self._noise = entry.noise and (entry.noise.std, unit_noise(entry.noise, stream(seed, source)))

    def read(self, truth: float, schedule_time: float) -> float:
        """Takes and gives the model's unit."""
        error = self._bias(schedule_time) + self._spikes.get(schedule_time, 0.0)
        if self._noise:
            std, draws = self._noise
            error += std.around(self._scale.from_model(truth)) * next(draws)
        return truth + error * self._scale.to_model.factor
