"""What the values of one tag amount to over one interval.

`take` gives a signal one value, as `written` in its configured unit. `age` is how long before the coming
frame that is stamped, in intervals. `close` ends the interval and gives the frame's value, in the model's
unit. `fault` says why the signal cannot be used as it stands, and is empty when it can. `SAVED` lists the
attributes that `Sampler.state` keeps: what came from the data, and none of the settings.
"""

import contextlib
import math
from collections.abc import Iterable

from plant_models import Variable
from plant_models.units import Conversion
from service.config.labels import Labels, is_other_text
from service.config.plan import Screen, Signal
from service.config.sensors import BatchSettings
from service.times import span

_NO_VALUE_YET = "no value has arrived"
_BAD_VALUE = "its value is bad"
# Anything larger is a device's way of saying "no value", and its square would overflow.
_LARGEST = 1e30
# An instrument at the end of its range reads slightly beyond it, by up to this share of the range.
_OVERSHOOT_OF_RANGE = 0.02
# Bounds can be far wider than any instrument's range, so it is also at most this share of the usual size.
_OVERSHOOT_OF_SIZE = 0.1
# In intervals: a value of this age is not a new reading.
TOO_OLD = 2.0
# By `hold`: for a tag that is read every interval, and for a slower analyser.
SILENT_FRAMES_ALLOWED = {True: 20, False: 200}


def _out_of_range(value: float, screen: Screen) -> str:
    return f"it is {'below' if value < screen.low else 'above'} the range in which it can be believed"


def beyond_bounds(value: float, variable: Variable) -> bool:
    """Whether a value in the model's unit is further out than a marginal overshoot."""
    low, high = variable.bounds
    if low <= value <= high:
        return False
    has_size = variable.typical or variable.nominal or math.isinf(high - low)
    size = variable.reach if has_size else high - low
    return max(low - value, value - high) > min(_OVERSHOOT_OF_RANGE * (high - low), _OVERSHOOT_OF_SIZE * size)


class Input:
    """Its mean over the interval. The last good value holds through a fault; before any, the nominal one.

    Without `average` it is the value at the interval's end.
    """

    def __init__(
        self, name: str, variable: Variable, signal: Signal | None, constant: float | None, average: bool
    ) -> None:
        self.name, self._average = name, average
        self.fault = _NO_VALUE_YET if signal else ""
        self._variable = variable
        self._to_model = signal.to_model if signal else Conversion()
        self._screen = signal.screen if signal else Screen()
        self._mean = self._value = variable.nominal if constant is None else constant
        self._written = math.nan
        self.SAVED = ("fault", "_mean", "_value") if signal else ()  # a constant is a setting

    def take(self, written: float, age: float, fault: str) -> None:
        if written == self._written:
            return
        self._written = written
        if not abs(written) < _LARGEST:
            self.fault = fault or _BAD_VALUE
            return
        value, (low, high), self.fault = self._to_model(written), self._variable.bounds, ""
        if not self._screen.low <= value <= self._screen.high:
            self.fault = _out_of_range(value, self._screen)
            return
        if not low <= value <= high:
            if beyond_bounds(value, self._variable):
                bounds = f"{low:g} to {high:g} {self._variable.unit}".strip()
                self.fault = f"it is outside the model's range, {bounds}"
                return
            value = min(max(value, low), high)
        self._mean = value if age >= 1 else self._mean + (value - self._value) * age
        self._value = value

    def close(self, first: bool) -> float:
        mean, self._mean = self._mean, self._value
        return mean if self._average and not first else self._value


class Measurement:
    """Its latest value, if that is new or a heartbeat confirms it. Without `hold`, only a changed one.

    `period` is the source's sampling period for the tag, in intervals. Each period gives one reading.
    """

    SAVED = "fault", "_value", "_last_good", "_heard", "_new", "_silent_frames", "_unread", "_wait"

    def __init__(self, signal: Signal, hold: bool, interval: float) -> None:
        self.name = signal.name
        self.fault = _NO_VALUE_YET
        self._to_model = signal.to_model
        self._screen = signal.screen
        self._hold = hold
        self._frames_allowed = SILENT_FRAMES_ALLOWED[hold]
        self._silence = f"nothing has arrived for over {span(self._frames_allowed * interval)}"
        self._value = self._last_good = math.nan
        self._heard = self._new = False
        self._silent_frames = 0
        self.period = 0.0
        self._unread = False
        self._wait = 0.0  # in intervals, until an unchanged value has surely been sampled again

    def take(self, written: float, age: float, fault: str) -> None:
        self._heard = True
        if not abs(written) < _LARGEST:
            self._value, self.fault = math.nan, fault or _BAD_VALUE
            return
        self._value, self.fault = self._to_model(written), ""
        if not self._screen.low <= self._value <= self._screen.high:
            self._value, self.fault = math.nan, _out_of_range(self._value, self._screen)
            return
        # A server opens with each tag's current value, however old that is.
        self._new |= age < TOO_OLD and (self._hold or self._value != self._last_good)
        self._last_good, self._unread = self._value, True

    def close(self, vouched: bool) -> float:
        """NaN if there is no reading. `vouched` says whether a heartbeat has come in this interval."""
        self._silent_frames = 0 if self._heard or vouched else self._silent_frames + 1
        if self.fault in ("", self._silence):
            self.fault = self._silence if self._silent_frames > self._frames_allowed else ""
        self._wait = max(self._wait - 1, -1.0)
        usable = self._new or (
            vouched and self._hold and (self._unread or self._wait <= 0 or self.period <= 1)
        )
        if usable:
            # Half a period more after a value, so that the next one is not counted once before it comes.
            self._wait = 1.5 * self.period if self._unread else self._wait + self.period
            self._unread = False
        self._heard = self._new = False
        return self._value if usable else math.nan


class Switch:
    """Whether a batch or the plant is running. A bad value neither starts nor stops it."""

    SAVED = "fault", "_on", "_running", "_off_since"

    def __init__(self, name: str, settings: BatchSettings, on: bool) -> None:
        self.name = name
        self.fault = _NO_VALUE_YET
        self._condition, self._min_pause = settings.running, settings.min_pause or 0.0
        self._on = self._running = on
        self._off_since = math.inf

    def take(self, written: float, age: float, fault: str) -> None:
        if math.isfinite(written):
            self._on, self.fault = self._condition(written), ""
        else:
            self.fault = fault or _BAD_VALUE

    def close(self, time: float) -> bool:
        self._off_since = math.inf if self._on else min(self._off_since, time)
        self._running = self._on or (self._running and time - self._off_since < self._min_pause)
        return self._running


class Grade:
    """Its name as the configuration spells it, if that lists it. The last holds through a fault."""

    SAVED = "fault", "value"

    def __init__(self, name: str, labels: Labels, listed: Iterable[str], value: str) -> None:
        self.name, self.value, self.fault = name, value, _NO_VALUE_YET
        self._labels = labels
        self._listed: dict[float | str | None, str] = {}
        for grade in listed:
            self._listed[grade.strip().casefold()] = grade
            with contextlib.suppress(ValueError):
                self._listed[float(grade)] = grade

    def take(self, written: float, age: float, fault: str) -> None:
        if not math.isfinite(written):
            self.fault = fault or _BAD_VALUE
            return
        other = "unlisted" if is_other_text(written) else f"{written:.12g}"
        self.value, self.fault = self._listed.get(self._labels.name_of(written) or written, other), ""
