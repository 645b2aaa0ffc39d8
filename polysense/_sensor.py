"""`polysense.SoftSensor`."""

import math
import numbers
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.checkpoint import CheckpointError, dumps, loads
from estimators.forecasting import Crossing, Move
from plant_models.errors import suggest
from plant_models.units import UnitError, seconds
from polysense._arguments import Config, configuration_of, user_errors
from service.config.plan import Signal
from service.errors import UserError
from service.live.fingerprint import fingerprint
from service.sampling import Sampler
from service.sensing.entries import Acceptance, Entry, Withdrawal
from service.sensing.laboratory import lab_result
from service.sensing.outlook import Outlook, checked_moves, look_ahead
from service.sensing.sensor import Sensor, carried_over
from service.sensing.updates import Alarm, LabRecord, Quality
from service.times import as_datetime

Time = datetime | np.datetime64 | timedelta | np.timedelta64 | float
Span = str | timedelta | np.timedelta64 | float
InputPlan = Mapping[str, float | Sequence[Mapping[str, Any]]]

_IDLE = "There is no estimate of now. The plant or a batch is not running, or a first value is missing."
# The forms of a time, as messages name them and as `save` stores them.
_ELAPSED, _ZONED, _NAIVE = "elapsed seconds", "a datetime with a zone", "a datetime with no zone"


class Value(NamedTuple):
    """In the model's `unit`. `low` to `high` is the 95 % interval. The numbers are NaN where undefined."""

    value: float
    std: float
    low: float
    high: float
    unit: str


@dataclass(frozen=True, eq=False)
class Estimate(Mapping[str, Value]):
    """Each state, output and estimated parameter by name: `estimate["Mn"].value`.

    Attributes:
        time: That of its frame, in the form in which times were given.
        quality: "good", "uncertain" or "bad". `reasons` say why it is not good, and `flags` has their codes.
    """

    time: datetime | float
    quality: Quality
    reasons: tuple[str, ...]
    flags: tuple[str, ...]
    _values: Mapping[str, Value]

    def __getitem__(self, name: str) -> Value:
        if name not in self._values:
            raise KeyError(f'there is no variable "{name}". {suggest(str(name), self._values)}')
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class LabStatus(NamedTuple):
    """`status` is "applied", "suspect", "pending", "too_old" or "withdrawn", and `reason` says why."""

    id: str
    status: str
    reason: str


class SoftSensor:
    """The sensor of `replay` and of the service, for your own source of data. For one thread at a time.

    Args:
        config: As for `replay`.
        sensor: Which one, if the configuration has several.
        state: What `save` gave, to go on from there. With another model or tuning, each state and
            parameter goes on if its name and unit remain.
    """

    def __init__(self, config: Config, *, sensor: str | None = None, state: bytes | None = None) -> None:
        with user_errors():
            self._plan = plan = configuration_of(config).one(sensor)
        self._signals: dict[str, Signal] = {**plan.conditions, **plan.inputs, **plan.measurements}
        self._sampler, self._last_step = Sampler(plan), -math.inf
        self._form, self._last_id = "", 0
        self._zone: tzinfo | None = UTC
        self._alarms: dict[str, Alarm] = {}
        self._sensor = Sensor(plan) if state is None else self._restored(state)

    def step(self, time: Time, values: Mapping[str, float | str | None]) -> Estimate:
        """Take what the tags show at `time`, and give the latest estimate.

        Frames fall one `interval` apart from the first call. Between them, the estimate is the last one's.

        Args:
            time: A datetime or elapsed seconds, later than the last.
            values: By variable name, in the entries' units; also "batch", "running" or "grade" if those
                are configured. An input that is left out or None holds. NaN is a bad value.
        """
        now, form = self._seconds(time, "time")
        if not now > self._last_step:
            raise UserError(
                f"time: {time} is not after the last step, {self._time(self._last_step)}. Sort the data."
            )
        given = {self._signal(n).name: self._number(n, x) for n, x in dict(values).items() if x is not None}
        if self._sampler.next_time == math.inf:
            self._sampler.begin(now)
        self._last_step, self._form, self._zone = now, form, getattr(time, "tzinfo", None)
        self._sampler.put(now, given)
        self._handle(self._sampler.entries(now))
        return self.estimate

    @property
    def estimate(self) -> Estimate:
        """That of the last frame, with every lab result so far. If it has none, `bad` with NaN numbers."""
        row, now, quantities = self._sensor.memory.current, self._sensor.timeline.now, self._sensor.quantities
        if not row or row.estimate.time != now:
            nothing = {q.name: Value(math.nan, math.nan, math.nan, math.nan, q.unit) for q in quantities}
            return Estimate(self._time(now), "bad", (_IDLE,), ("no_estimate",), nothing)
        columns = zip(*(part.tolist() for part in row.estimate[1:]), strict=True)
        values = {
            q.name: Value(value, std, low, high, q.unit)
            for q, (value, std, low, high) in zip(quantities, columns, strict=True)
        }
        return Estimate(
            self._time(now), row.quality, row.reasons, tuple(flag.code for flag in row.flags), values
        )

    def add_lab(
        self, sampled_at: Time, values: Mapping[str, float | str], id: str | None = None
    ) -> LabStatus:
        """Take a lab result that is known now, at the time when its sample was drawn.

        Args:
            sampled_at: At most `max_lab_delay` ago. One that is still ahead is "pending" until then.
            values: By assay, in the entries' units. One below a detection limit is such as "<0.1".
            id: A name for `withdraw` and `accept`. A second result with one id replaces the first.
        """
        assays, (drawn, form) = self._plan.assays, self._seconds(sampled_at, "sampled_at")
        entered, below = {}, []
        for name, value in dict(values).items():
            if name not in assays:
                raise UserError(f'values: there is no assay "{name}". {suggest(str(name), assays)}')
            limit = re.fullmatch(r"\s*<\s*(\d*\.?\d+)\s*", value) if isinstance(value, str) else None
            if not (limit or (isinstance(value, numbers.Real) and math.isfinite(value))):
                raise UserError(
                    f'values: {name} is {value!r}. Give a number or such as "<0.1", or leave it out.'
                )
            entered[name] = float(limit[1] if limit else value)
            below += [name] * bool(limit)
        if not entered:
            raise UserError(f"values: there is none. Give a result for {' or '.join(assays) or 'an assay'}.")
        self._form, name = form, self._new_id() if id is None else str(id)
        return self._handle_lab(
            name, lab_result(self._plan, name, drawn, max(drawn, self._last_step), entered, below)
        )

    def withdraw(self, id: str) -> LabStatus:
        """Go on as if that lab result had never come."""
        return self._handle_lab(str(id), Withdrawal(str(id)))

    def accept(self, id: str) -> LabStatus:
        """Use a lab result that was held back as suspect."""
        return self._handle_lab(str(id), Acceptance(str(id)))

    @property
    def alarms(self) -> pd.DataFrame:
        """Those since it was made or restored, as in a `Replay`. An active one has no `cleared_at`."""
        times = ["raised_at", "cleared_at", "onset"]
        rows = [
            {
                **alarm._asdict(),
                **{key: self._time(getattr(alarm, key)) for key in times},
                "causes": dict(alarm.causes),
            }
            for alarm in self._alarms.values()
        ]
        return pd.DataFrame(
            rows, columns=[*times[:2], "kind", "subject", "onset", "size", "causes", "advice", "message"]
        )

    def forecast(self, horizon: Span | None = None, inputs: InputPlan | None = None) -> pd.DataFrame:
        """What follows from now: `time`, then `NAME` and `NAME_std`, in the model's units.

        Args:
            horizon: Such as "2 h", a timedelta or seconds. By default the sensor's own.
            inputs: By name, a value from now on, or changes such as [{"after": "10 min", "value": 3.2}].
                Values are in the entries' units, and other inputs hold.
        """
        outlook = self._outlook(horizon, inputs)
        if outlook.failure:
            raise UserError(f"the model cannot be followed so far: {outlook.failure}. Shorten the horizon.")
        later, columns = outlook.estimates[1:], dict[str, Any]()
        for i, quantity in enumerate(self._sensor.quantities):
            columns[quantity.name] = [each.value[i] for each in later]
            columns[f"{quantity.name}_std"] = [each.std[i] for each in later]
        return pd.DataFrame({"time": [self._time(each.time) for each in later], **columns})

    def outlook(self, horizon: Span | None = None, inputs: InputPlan | None = None) -> pd.DataFrame:
        """What that forecast means for each limit and target. Its times are seconds from now."""
        prospects = self._outlook(horizon, inputs).prospects
        return pd.DataFrame(
            [
                {"variable": p.variable, "kind": p.kind, **p.crossing._asdict(), "text": p.text}
                for p in prospects
            ],
            columns=["variable", "kind", *Crossing._fields, "text"],
        )

    def save(self) -> bytes:
        """All that it has learned. This is JSON and arrays, so loading it runs no code."""
        own = self._form, self._last_step, self._last_id
        data = dumps((fingerprint(self._plan), self._sensor.memory, self._sampler.state(), own), raw=True)
        return zlib.crc32(data).to_bytes(4) + data

    def _restored(self, state: bytes) -> Sensor:
        try:
            if not (
                isinstance(state, bytes) and state[4:] and zlib.crc32(state[4:]).to_bytes(4) == state[:4]
            ):
                raise CheckpointError("it is damaged, or is not from save()")
            made_by, memory, sampler, (self._form, self._last_step, self._last_id) = loads(state[4:])
        except CheckpointError as error:
            raise UserError(f"state: {error}. Leave it out to start afresh.") from None
        if made_by != fingerprint(self._plan):
            if not (carried := carried_over(self._plan, memory)):
                return Sensor(self._plan)
            if math.isfinite(now := carried[0].timeline.now):
                self._sampler.begin(now + self._plan.settings.interval)
            self._alarms = {alarm.id: alarm for alarm in carried[0].alarms}
            return carried[0]
        self._sampler.restore(sampler)
        self._alarms = {alarm.id: alarm for alarm in memory.alarms.values()}
        return Sensor(self._plan, memory)

    def _handle(self, entries: Iterable[Entry]) -> dict[str, LabRecord]:
        records: dict[str, LabRecord] = {}
        for update in *map(self._sensor.handle, entries), self._sensor.finish():
            records |= update.lab
            self._alarms |= update.alarms
        return records

    def _handle_lab(self, name: str, entry: Entry) -> LabStatus:
        if not (record := self._handle([entry]).get(name) or self._sensor.memory.lab.get(name)):
            raise UserError(f'there is no lab result "{name}" that can still be changed. Check its id.')
        return LabStatus(name, record.status, record.reason)

    def _new_id(self) -> str:
        """The next number that the caller has not used as an id, since an equal id replaces a result."""
        self._last_id += 1
        while str(self._last_id) in self._sensor.memory.lab:
            self._last_id += 1
        return str(self._last_id)

    def _outlook(self, horizon: Span | None, inputs: InputPlan | None) -> Outlook:
        if not (situation := self._sensor.situation):
            raise UserError(_IDLE)
        ahead = self._plan.horizon if horizon is None else _span(horizon, "horizon")
        moves = checked_moves(
            self._plan, ahead, {name: _moves(name, own) for name, own in (inputs or {}).items()}
        )
        return look_ahead(self._plan, self._sensor.tracker, *situation, ahead, moves)

    def _signal(self, name: str) -> Signal:
        if name not in self._signals:
            hint = "Give it to add_lab." if name in self._plan.assays else suggest(str(name), self._signals)
            raise UserError(f'values: the sensor reads no "{name}" online. {hint}')
        return self._signals[name]

    def _number(self, name: str, value: object) -> float:
        labels = self._signals[name].labels
        if isinstance(value, str) and labels:
            return labels.code(math.nan, value)
        if value is pd.NA:
            return math.nan
        if not isinstance(value, numbers.Real | np.bool_):
            raise UserError(f"values: {name} is {value!r}. Give a number, or NaN for a bad value.")
        return float(value)

    def _seconds(self, time: object, place: str) -> tuple[float, str]:
        """The time in seconds, and its form. A datetime with no zone is taken as written, as in a file."""
        time = pd.Timestamp(time) if isinstance(time, np.datetime64) else time
        time = _span(time, place) if isinstance(time, timedelta | np.timedelta64) else time
        if isinstance(time, datetime) and not pd.isna(time):
            form = _ZONED if time.tzinfo else _NAIVE
            found = time.replace(tzinfo=time.tzinfo or UTC).timestamp()
        elif isinstance(time, numbers.Real) and abs(float(time)) < 1e11:
            form, found = _ELAPSED, float(time)
        else:
            raise UserError(f"{place}: {time!r} is not a time. Give a datetime, or elapsed seconds.")
        if self._form not in ("", form):
            raise UserError(f"{place}: this is {form}, but the first was {self._form}. Use one form.")
        return found, form

    def _time(self, time: float | None) -> Any:
        """Seconds in the caller's form of time, and in the zone of the last step."""
        if time is None or not math.isfinite(time):
            return None
        if self._form == _ELAPSED:
            return time
        moment = as_datetime(time)
        return moment.astimezone(self._zone) if self._form == _ZONED else moment.replace(tzinfo=None)


def _span(given: object, place: str) -> float:
    if isinstance(given, timedelta | np.timedelta64):
        return pd.Timedelta(given).total_seconds()
    try:
        return float(given) if isinstance(given, numbers.Real) else seconds(str(given))
    except UnitError as error:
        raise UserError(f"{place}: {error}") from None


def _moves(name: str, given: Any) -> list[Move]:
    if isinstance(given, numbers.Real):
        return [Move(0.0, float(given))]
    try:
        if all(set(each) <= {"after", "value"} for each in given):
            return [
                Move(_span(each.get("after", 0), f"inputs.{name}"), float(each["value"])) for each in given
            ]
    except UserError:
        raise
    except (TypeError, KeyError, AttributeError, ValueError):
        pass
    raise UserError(f'inputs.{name}: give a number, or a list such as [{{"after": "10 min", "value": 3.2}}].')
