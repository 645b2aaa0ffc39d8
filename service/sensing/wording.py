"""Sentences for an operator. Numbers are in the model's units."""

from collections.abc import Sequence

from estimators.detection.diagnosis import Cause
from plant_models import Model
from service.times import as_datetime

# Data with elapsed times start at zero, and no plant's records are from before 1973.
_LONGEST_ELAPSED = 1e8
# A share of one of these would depend on the scale's zero.
_TEMPERATURES = ("K", "degC", "degF", "°C", "°F")


class Words:
    def __init__(self, model: Model, interval: float) -> None:
        self._model = model
        self._to_the_second = interval < 15

    def when(self, time: float, now: float) -> str:
        if abs(time) < _LONGEST_ELAPSED:
            minutes, seconds = divmod(round(abs(time)), 60)
            parts = (minutes // 60, "h"), (minutes % 60, "min"), (seconds * self._to_the_second, "s")
            elapsed = " ".join(f"{count} {unit}" for count, unit in parts if count)
            return f"{elapsed} into the run" if elapsed else "at the start of the run"
        moment = as_datetime(time)
        day = "" if moment.date() == as_datetime(now).date() else f" on {moment:%Y-%m-%d}"
        return f"at {moment:%H:%M:%S} UTC{day}" if self._to_the_second else f"at {moment:%H:%M} UTC{day}"

    def subject(self, name: str, first: bool = True) -> str:
        """Such as "Reactor temperature (T)". Unless it comes `first`, it has no capital of its own."""
        variable = self._model.variables.get(name)
        if not (variable and (text := variable.description)):
            return name
        if first:
            return f"{text[0].upper()}{text[1:]} ({name})"
        return f"{text[0].lower() if text[1:2].islower() else text[0]}{text[1:]} ({name})"

    def amount(self, name: str, value: float, digits: int = 3) -> str:
        number = f"{value:.0f}" if 10**digits <= abs(value) < 1e6 else f"{value:.{digits}g}"
        return f"{number} {self._model.variables[name].unit}".strip()

    def step(self, name: str, was: float, size: float, onset: float, now: float) -> str:
        variable = self._model.parameters[name]
        share = variable.nominal and abs(was) > 0.05 * variable.scale and variable.unit not in _TEMPERATURES
        by = f"{100 * abs(size / was):.0f} %" if share else f"by {self.amount(name, abs(size), 2)}"
        if share and abs(size / was) < 0.02:
            by = f"{100 * abs(size / was):.1g} %"
        values = f"from {self.amount(name, was).split()[0]} to {self.amount(name, was + size)}"
        return (
            f"{self.subject(name)} {'rose' if size > 0 else 'fell'} {by} {self.when(onset, now)}, {values}."
        )

    def bias(self, name: str, size: float, onset: float, now: float, sure: bool) -> str:
        return (
            f"The sensor of {self.subject(name, first=False)} {'began' if sure else 'seems'} to read "
            f"{self.amount(name, abs(size), 2)} too {'high' if size > 0 else 'low'}"
            f"{'' if sure else ', beginning'} {self.when(onset, now)}. "
            f"{'It is the instrument, not the process, and the' if sure else 'The'} estimates allow for it."
        )

    def rivals(self, causes: Sequence[Cause]) -> str:
        others = " or ".join(self.cause(cause) for cause in causes)
        return f"The data cannot tell this from {others}." if causes else ""

    def cause(self, cause: Cause) -> str:
        what = {"parameter": "a change of", "bias": "an offset in the sensor of", "state": "a disturbance of"}
        return f"{what[cause.kind]} {self.subject(cause.name, first=False)}"

    def unexplained(self, cause: Cause, now: float) -> str:
        return (
            f"The plant stopped following the model {self.when(cause.began, now)}, and no estimated "
            f"parameter or single sensor accounts for it. It looks most like {self.cause(cause)}."
        )
