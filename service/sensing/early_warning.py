"""Raises `limit_ahead` when the forecast will probably cross a limit within its `warn_within`."""

from estimators import Frame
from estimators.tracker import Track, Tracker
from service.config.plan import SensorPlan
from service.sensing.alarms import ActiveAlarms
from service.sensing.outlook import look_ahead
from service.sensing.updates import Row, Update
from service.sensing.wording import Words

# The chances of leaving the band at which the warning is raised and cleared.
_RAISE, _CLEAR = 0.75, 0.25
# A forecast costs many frames' work, so it is coarse, and made this often in each `warn_within`.
_STEPS, _FORECASTS = 20, 15


class EarlyWarnings:
    def __init__(self, plan: SensorPlan, tracker: Tracker, alarms: ActiveAlarms, words: Words) -> None:
        self._plan, self._tracker, self._alarms, self._words = plan, tracker, alarms, words

    def observe(self, row: Row | None, track: Track, frame: Frame, update: Update) -> None:
        """`row` is None between batches, and during a stop."""
        time, active = frame.time, self._alarms.active
        limits = self._plan.limits_of(frame.grade).items() if row else ()
        watched = {
            name: each.warn_within
            for name, each in limits
            if each.warn_within and ("limit", name) not in active
        }
        for kind, name in list(active):
            if kind == "limit_ahead" and name not in watched:
                self._alarms.clear(kind, name, time, update)
        if not row or row.quality == "bad":
            return
        for within in sorted(set(watched.values())):
            period = within / _FORECASTS
            if time // period != (time - self._plan.settings.interval) // period:
                self._forecast(
                    [name for name in watched if watched[name] == within], within, track, frame, update
                )

    def _forecast(self, names: list[str], within: float, track: Track, frame: Frame, update: Update) -> None:
        outlook = look_ahead(self._plan, self._tracker, track, frame, within, most_steps=_STEPS)
        for name, kind, _, _, found, text in outlook.prospects:
            if kind == "limit" and name in names and found.event == "leave":
                if found.chance >= _RAISE:
                    subject, when = self._words.subject(name), self._words.when(frame.time, frame.time)
                    message = f"{subject} is heading for its limit. The forecast {when} was: {text}"
                    self._alarms.raise_("limit_ahead", name, frame.time, message, update)
                elif found.chance <= _CLEAR:
                    self._alarms.clear("limit_ahead", name, frame.time, update)
