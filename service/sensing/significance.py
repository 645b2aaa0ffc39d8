"""How large a change must be to deserve an alarm: `smallest_change`, and its defaults."""

import numpy as np

from estimators import Frame
from estimators.detection.diagnosis import Cause
from estimators.tracker import Track, Tracker
from service.config.plan import SensorPlan

# A share of a variable's typical size, and a number of a sensor's standard deviations.
_SMALLEST_SHARE, _SMALLEST_STDS = 0.02, 2.0


class Significance:
    def __init__(self, plan: SensorPlan, tracker: Tracker) -> None:
        self._plan, self._tracker, self._model = plan, tracker, tracker.setup.model

    def matters(self, cause: Cause, track: Track) -> bool:
        if cause.kind == "parameter":
            return abs(cause.size) >= self.smallest_step(cause.name, cause.was[cause.name][0])
        if cause.name in self._plan.measurements:
            return abs(cause.size) >= self.smallest_bias(cause.name, track)
        return abs(cause.size) >= _SMALLEST_SHARE * self._model.states[cause.name].scale

    def smallest_step(self, parameter: str, value: float) -> float:
        given = self._plan.smallest_steps.get(parameter)
        return given.around(value) if given else _SMALLEST_SHARE * self._model.parameters[parameter].scale

    def smallest_bias(self, measurement: str, track: Track) -> float:
        index = list(self._plan.measurements).index(measurement)
        channel, given = self._plan.setup.channels[index], self._plan.smallest_biases.get(measurement)
        level = self._expected_reading(index, track) if (given or channel.std).percent else 0.0
        if given:
            return given.around(level)
        return _SMALLEST_STDS * max(channel.std.around(level), channel.min_std)

    def _expected_reading(self, channel: int, track: Track) -> float:
        assert track.belief
        assert track.watch
        system = self._tracker.estimator(track.regime).system
        frame = Frame(track.belief.time, track.watch.inputs, np.empty(0))
        return float(system.observe(track.belief.mean[None], frame, np.array([channel]))[0, 0])
