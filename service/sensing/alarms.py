"""The alarms that are active. One kind and subject has at most one at a time."""

import hashlib

from service.config.plan import SensorPlan
from service.sensing.updates import Alarm, AlarmKind, Update


def possible_alarms(plan: SensorPlan, plant: str | None = None) -> list[tuple[AlarmKind, str]]:
    """Every kind and subject that this sensor can raise. `plant` names its link, if it is live."""
    watched = plan.settings.alarms.enabled
    subjects: dict[AlarmKind, list[str]] = {
        "parameter_change": plan.method.adapt(plan.setup).estimated * watched,
        "sensor_bias": list(plan.measurements) * watched,
        "sensor_fault": [signal.name for signal in plan.online],
        "limit": list(plan.limits),
        "unexplained": ["model"] * watched,
        "estimator_fault": ["estimator"],
        "link_down": [plant] if plant else [],
        "write_failed": ["write_back"] if plant and plan.settings.write_back else [],
    }
    return [(kind, subject) for kind, names in subjects.items() for subject in names]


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
            content = repr((self._sensor, kind, subject, time, onset))
            alarm_id = hashlib.sha256(content.encode()).hexdigest()[:12]
            onset = time if onset is None else onset
            alarm = Alarm(alarm_id, self._sensor, kind, subject, time, onset, message, size)
            self.active[kind, subject] = update.alarms[alarm_id] = alarm
            update.raised.append(alarm_id)

    def reword(self, kind: AlarmKind, subject: str, message: str, size: float | None, update: Update) -> None:
        """For when more is known of the same thing."""
        if (alarm := self.active.get((kind, subject))) and alarm.message != message:
            self.active[kind, subject] = update.alarms[alarm.id] = alarm._replace(message=message, size=size)

    def clear(self, kind: AlarmKind, subject: str, time: float, update: Update, why: str = "") -> None:
        """`why` is a sentence to add to the message."""
        if alarm := self.active.pop((kind, subject), None):
            message = f"{alarm.message} {why}".strip()
            update.alarms[alarm.id] = alarm._replace(cleared_at=max(time, alarm.raised_at), message=message)
