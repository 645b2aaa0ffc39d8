"""The alarms that are active. One kind and subject has at most one at a time."""

import hashlib

from service.sensing.updates import Alarm, AlarmKind, Update


class AlarmBook:
    def __init__(self, sensor: str, active: dict[tuple[AlarmKind, str], Alarm]) -> None:
        self._sensor = sensor
        self.active = active

    def raise_(
        self,
        kind: AlarmKind,
        subject: str,
        time: float,
        message: str,
        update: Update,
        onset: float | None = None,
        size: float | None = None,
    ) -> None:
        if (kind, subject) not in self.active:
            # Derived from the content, so that the same journal gives the same ids.
            alarm_id = hashlib.sha256(repr((self._sensor, kind, subject, time)).encode()).hexdigest()[:12]
            onset = time if onset is None else onset
            alarm = Alarm(alarm_id, self._sensor, kind, subject, time, onset, message, size)
            self.active[kind, subject] = update.alarms[alarm_id] = alarm

    def clear(self, kind: AlarmKind, subject: str, time: float, update: Update) -> None:
        if alarm := self.active.pop((kind, subject), None):
            update.alarms[alarm.id] = alarm._replace(cleared_at=max(time, alarm.raised_at))
