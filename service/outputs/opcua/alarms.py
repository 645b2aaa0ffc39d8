"""One sensor's alarms, as plain variables and as condition events."""

from collections.abc import Iterable
from typing import get_args
from urllib.parse import quote

from asyncua import ua

from service.outputs.causes import full_message, listed_causes
from service.outputs.opcua.events import Events, new_event
from service.outputs.opcua.nodes import Nodes
from service.sensing.updates import Alarm, AlarmKind
from service.times import as_datetime

_HIGH, _MEDIUM = 800, 500
_EVENTS_REMEMBERED = 1000
_TYPES = (
    ua.ObjectIds.AlarmConditionType,
    ua.ObjectIds.AcknowledgeableConditionType,
    ua.ObjectIds.ConditionType,
)
_URGENT = ("limit", "estimator_fault", "link_down")


class AlarmBoard:
    """`active` has the alarms that are shown as active, by id."""

    def __init__(self, events: Events, nodes: Nodes, sensor: str) -> None:
        self.active: dict[str, Alarm] = {}
        self._events = events
        self._nodes = nodes
        self._sensor = sensor
        self._folder = f"{sensor}/alarms"
        self._subjects: set[str] = set()
        self._sent: dict[bytes, tuple[ua.NodeId, Alarm]] = {}  # the latest events, by their ids
        self._comments: dict[str, tuple[str, str]] = {}  # the user and the text, by the alarm's id

    async def build(self, possible: Iterable[tuple[str, str]], time: float) -> None:
        """A (kind, subject) that is not among the `possible` gets its variable when it is first raised."""
        await self._nodes.add_folder(self._folder)
        await self._nodes.add_variable(f"{self._folder}/count", "UInt32", "How many alarms are active.")
        await self._nodes.add_variable(f"{self._folder}/message", "String", "What the active alarms say.")
        await self._nodes.add_variable(f"{self._folder}/causes", "String", "Their likely causes.")
        await self._nodes.add_variable(f"{self._folder}/advice", "String", "What an operator should check.")
        for kind in get_args(AlarmKind):
            await self._nodes.add_variable(
                f"{self._folder}/{kind}", "Boolean", "An alarm of this kind is active."
            )
            await self._nodes.set_plain(f"{self._folder}/{kind}", False, "Boolean", time)
        for kind, subject in possible:
            await self._nodes.set_plain(await self._variable(kind, subject), False, "Boolean", time)
        await self._summarise(time)

    async def show(self, alarm: Alarm, now: float) -> None:
        """Publishes that an alarm was raised, changed, acknowledged or cleared."""
        if self.active.get(alarm.id) == alarm:
            return
        if (known := self.active.pop(alarm.id, None)) and alarm.acknowledged_at is None:
            alarm = alarm._replace(acknowledged_at=known.acknowledged_at)  # the sensor does not know of it
        if active := alarm.cleared_at is None:
            self.active[alarm.id] = alarm
        time = alarm.cleared_at or alarm.acknowledged_at or alarm.raised_at
        if known and active and known.acknowledged_at == alarm.acknowledged_at:
            # New wording sends no event. A new likeliest cause does, as the operator must look elsewhere.
            if _likeliest(known) == _likeliest(alarm):
                await self._summarise(now)
                return
            time = max(time, now)
        path = await self._variable(alarm.kind, alarm.subject)
        subjects = {other.subject for other in self.active.values() if other.kind == alarm.kind}
        await self._nodes.set_plain(path, alarm.subject in subjects, "Boolean", time)
        await self._nodes.set_plain(f"{self._folder}/{alarm.kind}", bool(subjects), "Boolean", time)
        await self._summarise(time)
        self._announce(alarm, path, time)

    def alarm_of(self, condition: ua.NodeId, event_id: bytes) -> Alarm | None:
        """The alarm that an event of ours told of."""
        node, alarm = self._sent.get(event_id, (None, None))
        return alarm if node == condition else None

    def has(self, condition: ua.NodeId) -> bool:
        return any(self._nodes.id(path) == condition for path in self._subjects)

    async def acknowledged(self, alarm: Alarm, user: str, comment: str, now: float) -> None:
        """An alarm that has cleared sends an event too, unless a newer one has taken its condition."""
        self._comments[alarm.id] = user, comment
        if known := self.active.get(alarm.id):
            await self.show(known._replace(acknowledged_at=alarm.acknowledged_at), now)
            return
        path = await self._variable(alarm.kind, alarm.subject)
        if alarm.cleared_at is not None and path not in self._events.retained:
            self._announce(alarm, path, now)
        self._comments.pop(alarm.id, None)

    async def _variable(self, kind: str, subject: str) -> str:
        path = f"{self._folder}/{kind}/{quote(subject, safe=' ')}"
        if path not in self._subjects:
            self._subjects.add(path)
            await self._nodes.add_variable(path, "Boolean", "This alarm is active.")
        return path

    async def _summarise(self, time: float) -> None:
        alarms = self.active.values()
        texts = {
            "message": " ".join(alarm.message for alarm in alarms),
            "causes": "; ".join(f"{a.kind}/{a.subject}: {listed_causes(a)}" for a in alarms if a.causes),
            "advice": " ".join(dict.fromkeys(alarm.advice for alarm in alarms if alarm.advice)),
        }
        await self._nodes.set_plain(f"{self._folder}/count", len(self.active), "UInt32", time)
        for name, text in texts.items():
            await self._nodes.set_plain(f"{self._folder}/{name}", text, "String", time)

    def _announce(self, alarm: Alarm, path: str, time: float) -> None:
        active, acknowledged = alarm.cleared_at is None, alarm.acknowledged_at is not None
        severity = _HIGH if alarm.kind in _URGENT else _MEDIUM
        base = new_event(_TYPES, self._nodes.id(self._sensor), self._sensor, full_message(alarm), severity)
        fields = {
            **base.fields,
            "Time": ua.Variant(as_datetime(time)),
            "ConditionName": ua.Variant(f"{alarm.kind}/{alarm.subject}"),
            "ConditionClassId": ua.Variant(ua.NodeId(ua.ObjectIds.BaseConditionClassType)),
            "ConditionClassName": ua.Variant(ua.LocalizedText("BaseConditionClassType")),
            "BranchId": ua.Variant(ua.NodeId()),
            "Retain": ua.Variant(active),
            "Quality": ua.Variant(ua.StatusCode()),
            "LastSeverity": base.fields["Severity"],
            "SuppressedOrShelved": ua.Variant(False),
        }
        user, comment = self._comments.get(alarm.id, ("", ""))
        fields |= {"ClientUserId": ua.Variant(user), "Comment": ua.Variant(ua.LocalizedText(comment))}
        for state, on, words in (
            ("EnabledState", True, ("Disabled", "Enabled")),
            ("ActiveState", active, ("Inactive", "Active")),
            ("AckedState", acknowledged, ("Unacknowledged", "Acknowledged")),
        ):
            fields[state], fields[f"{state}/Id"] = ua.Variant(ua.LocalizedText(words[on])), ua.Variant(on)
        event = base._replace(fields=fields, condition=self._nodes.id(path))
        if active:
            self._events.retained[path] = event
        else:
            self._events.retained.pop(path, None)
            self._comments.pop(alarm.id, None)
        self._sent[fields["EventId"].Value] = self._nodes.id(path), alarm
        if len(self._sent) > _EVENTS_REMEMBERED:
            # The event of a standing alarm may be old, and is the one that a client will name.
            standing = {one.fields["EventId"].Value for one in self._events.retained.values()}
            self._sent.pop(next((one for one in self._sent if one not in standing), b""), None)
        self._events.send(event)


def _likeliest(alarm: Alarm) -> str:
    return alarm.causes[0][0] if alarm.causes else alarm.subject
