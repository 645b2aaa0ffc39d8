"""Draws samples on a schedule, and reports them late."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from simulator.instruments import Instrument
from simulator.noise import stream
from simulator.scenario import Scenario
from simulator.schema import Lab


@dataclass(frozen=True)
class LabResult:
    """Times are elapsed seconds, as the lab states them, and values are in the model's units."""

    sampled_at: float
    reported_at: float
    values: dict[str, float]


class Laboratory:
    def __init__(self, scenario: Scenario, lab: Lab, seed: int) -> None:
        self._scenario = scenario
        self._assays = {name: Instrument(scenario, name, assay, seed) for name, assay in lab.assays.items()}
        self._delays = [scenario.samples_in(delay) for delay in lab.delay]
        self._every = scenario.samples_in(lab.every or 0)
        self._next_draw = scenario.samples_in(lab.first)
        self._random = stream(seed, "lab delay")
        self._time_error = lab.time_error
        self._time_errors = stream(seed, "lab time")
        self._due: dict[int, list[LabResult]] = defaultdict(list)

    def step(self, sample: int, truth: Mapping[str, float]) -> tuple[LabResult, ...]:
        """Draw a sample if one is due, and give the results that are reported now."""
        if sample == self._next_draw:
            delay = self._delays[self._random.integers(len(self._delays))]
            self._next_draw += self._every or delay
            when, time_of = self._scenario.schedule_time(sample), self._scenario.time_of
            values = {name: assay.read(truth[name], when) for name, assay in self._assays.items()}
            defined = {name: value for name, value in values.items() if math.isfinite(value)}
            if defined and self._scenario.running(sample):
                reported_at = time_of(sample + delay)
                sampled_at = min(self._stated(time_of(sample)), reported_at)
                self._due[sample + delay].append(LabResult(sampled_at, reported_at, defined))
        return tuple(self._due.pop(sample, ()))

    def _stated(self, time: float) -> float:
        if not self._time_error:
            return time
        share = min(max(self._time_errors.standard_normal() / 2, -1.0), 1.0)
        # Whole seconds, so that the files of a run state the same time.
        return max(0.0, time + math.trunc(share * self._time_error))
