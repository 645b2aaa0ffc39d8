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
    """Times are elapsed seconds, and values are in the model's units."""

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
        self._due: dict[int, list[LabResult]] = defaultdict(list)

    def visit(self, sample: int, truth: Mapping[str, float]) -> tuple[LabResult, ...]:
        """Draw a sample if one is due, and give the results that are reported now."""
        if sample == self._next_draw:
            delay = self._delays[self._random.integers(len(self._delays))]
            self._next_draw += self._every or delay
            when, time_of = self._scenario.schedule_time(sample), self._scenario.time_of
            values = {name: assay.read(truth[name], when) for name, assay in self._assays.items()}
            defined = {name: value for name, value in values.items() if math.isfinite(value)}
            if defined and self._scenario.running(sample):
                self._due[sample + delay].append(LabResult(time_of(sample), time_of(sample + delay), defined))
        return tuple(self._due.pop(sample, ()))
