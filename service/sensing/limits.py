"""Raises `limit` while a published quantity is outside its band."""

from collections.abc import Sequence

from estimators import Frame
from estimators.system import Quantity
from service.config.plan import Limit, SensorPlan
from service.sensing.alarms import ActiveAlarms
from service.sensing.updates import Row, Update
from service.sensing.wording import Words


class LimitAlarms:
    """`outside` has the time at which each quantity left its band, and whether at the top."""

    def __init__(
        self,
        plan: SensorPlan,
        quantities: Sequence[Quantity],
        outside: dict[str, tuple[float, bool]],
        alarms: ActiveAlarms,
        words: Words,
    ) -> None:
        self._plan, self._outside, self._alarms, self._words = plan, outside, alarms, words
        self._columns = {quantity.name: i for i, quantity in enumerate(quantities)}

    def observe(self, row: Row | None, frame: Frame, grade_before: str, update: Update) -> None:
        """`row` is None between batches, and during a stop."""
        limits = self._plan.limits_of(frame.grade)
        before = self._plan.limits_of(grade_before)
        time = frame.time
        for name in list(self._outside):
            if not row:
                self._clear(
                    name,
                    time,
                    update,
                    "The batch has ended." if self._plan.batch else "The plant has stopped.",
                )
            elif limits.get(name) != before.get(name):
                self._clear(name, time, update, "The grade has changed.")
            elif name not in limits:
                self._clear(name, time, update, "The limit was removed.")
        # A bad estimate is no ground for raising an alarm, nor for clearing one.
        if row and row.quality != "bad":
            for name, limit in limits.items():
                value, std = (float(each[self._columns[name]]) for each in row.estimate[1:3])
                self._check(name, limit, value, std, time, update)

    def _check(self, name: str, limit: Limit, value: float, std: float, time: float, update: Update) -> None:
        if ("limit", name) in self._alarms.active:
            above = self._outside[name][1]
            edge = limit.high if above else limit.low
            margin = (
                limit.hysteresis.around(edge) if limit.hysteresis else min(std, (limit.high - limit.low) / 4)
            )
            if not (value <= edge - margin if above else value >= edge + margin) and abs(edge) < float("inf"):
                return
            self._clear(name, time, update)
        if not (value < limit.low or value > limit.high):
            self._outside.pop(name, None)
            return
        above = value > limit.high
        if name not in self._outside or self._outside[name][1] != above:
            self._outside[name] = time, above
        if time - (since := self._outside[name][0]) >= limit.delay:
            words, edge = self._words, limit.high if above else limit.low
            message = (
                f"{words.subject(name)} {'rose above' if above else 'fell below'} its limit of "
                f"{words.amount(name, edge, 5)} {words.when(since, time)}, to {words.amount(name, value, 5)}."
            )
            self._alarms.raise_("limit", name, time, message, update, since, value - edge)

    def _clear(self, name: str, time: float, update: Update, why: str = "") -> None:
        del self._outside[name]
        self._alarms.clear("limit", name, time, update, why)
