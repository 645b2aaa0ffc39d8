"""One subscription: its monitored items, and the signs that it is alive."""

import asyncio
import logging
import math
from collections.abc import Callable, Collection, Mapping
from typing import Self

from asyncua import ua

from service.config.plants import PlantSettings
from service.sources.opcua.connector import SESSION_SECONDS, LinkError
from service.sources.opcua.health import LEVEL, STATE, Health
from service.sources.opcua.session import Session
from service.sources.opcua.values import is_bad, overflowed, status_name

Changes = list[tuple[str, ua.DataValue]]

# The first handles. The server's current time is its heartbeat.
_OWN_NODES = ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime), STATE, LEVEL
_HEARTBEAT_HANDLE = 0
_MAX_PER_MESSAGE = 2000  # decoding more would hold up the event loop
# Requests that have waited while so many values were decoded are served before those are handed on.
_LONG_MESSAGE, _PAUSE_SECONDS = 200, 0.005
_QUEUE, _ACCELERATED_QUEUE = 100, 5000
_GONE = (ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid)

log = logging.getLogger(__name__)


class Subscription:
    """Calls `deliver(changes, complete, losses)` for each message, keep-alives included, until exit.

    asyncua's own subscription class is not used: it starts a task for each value, and hides keep-alives.
    `periods` has the server's sampling period for each tag, in seconds, and is replaced when it changes.
    """

    def __init__(
        self,
        session: Session,
        settings: PlantSettings,
        interval: float,
        deliver: Callable[[Changes, bool, int], None],
        health: Health,
    ) -> None:
        self.health = health
        self.periods: Mapping[str, float] = {}
        self._session = session
        self._settings = settings
        self._deliver = deliver
        # An accelerated plant changes faster than any rate that we could name: 0 asks for every change.
        self.sampling = settings.sampling or (0.0 if settings.clock else min(interval / 2, 1.0))
        self._tags = [""] * len(_OWN_NODES)  # by handle
        self._handles: dict[str, int] = {}
        self._items: dict[str, int] = {}
        self._gone: set[str] = set()
        self._sequence: int | None = None
        self._has_heartbeat = False
        self._since_message = self._since_heartbeat = 0.0
        self._ended = ""  # why, once it has

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # Messages may still come while the session closes, and would be taken for the next session's.
        self._ended = "it was given up"

    async def start(self) -> None:
        period = min(max(self._settings.latency / 5, 0.05), 1.0)
        parameters = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=1000 * period,
            RequestedLifetimeCount=math.ceil(max(SESSION_SECONDS, 3 * self._settings.timeout) / period),
            RequestedMaxKeepAliveCount=1,
            MaxNotificationsPerPublish=_MAX_PER_MESSAGE,
            PublishingEnabled=True,
        )
        created = await self._session.services.create_subscription(parameters, self._receive)
        self._id = created.SubscriptionId
        keep_alive = _seconds(created.RevisedPublishingInterval) * max(1, created.RevisedMaxKeepAliveCount)
        self._message_timeout = max(self._settings.timeout, 3 * keep_alive)
        heartbeat, *_ = await self._create(
            [
                _request(node, handle, 0.5 if handle == _HEARTBEAT_HANDLE else period, 1, False)
                for handle, node in enumerate(_OWN_NODES)
            ]
        )
        self._has_heartbeat = not is_bad(heartbeat.StatusCode)
        self._heartbeat_timeout = max(self._message_timeout, 3 * _seconds(heartbeat.RevisedSamplingInterval))

    def set_health(self, health: Health) -> None:
        """A fault ends the subscription, so that no later heartbeat makes old values look current."""
        self.health = health
        self._ended = self._ended or health.fault(self._settings.min_service_level)

    def check(self, elapsed: float) -> None:
        """Raises once it has ended, or has been silent for too long. `elapsed` is since the last call."""
        self._since_message += elapsed
        self._since_heartbeat += elapsed
        if self._ended:
            raise LinkError(self._ended)
        if self._since_message > self._message_timeout:
            raise LinkError(f"the server has sent no heartbeat for {self._message_timeout:g} s")
        if self._since_heartbeat > self._heartbeat_timeout:
            raise LinkError(f"the server has sent no heartbeat for {self._heartbeat_timeout:g} s")

    async def monitor(self, tags: Collection[str]) -> dict[str, str]:
        """Adds those of `tags` that are not monitored yet. Gives the reason for each that failed."""
        await self._forget_gone()
        if not (wanted := [tag for tag in tags if tag not in self._items]):
            return {}
        nodes = await self._session.resolve(wanted)
        failures = {tag: self._session.why_unresolved(tag) for tag in wanted if tag not in nodes}
        periods = dict(self.periods)
        queue = _ACCELERATED_QUEUE if self._settings.clock else _QUEUE
        # Without the timestamp trigger, which some servers refuse, a repeated lab value goes unseen.
        for on_timestamp in (True, False):
            requests = [
                _request(node, self._handle(tag), self.sampling, queue, on_timestamp)
                for tag, node in nodes.items()
            ]
            for tag, result in zip(list(nodes), await self._create(requests), strict=True):
                if not is_bad(result.StatusCode):
                    self._items[tag] = result.MonitoredItemId
                    periods[tag] = _seconds(result.RevisedSamplingInterval)
                    failures.pop(tag, None)
                    del nodes[tag]
                elif result.StatusCode.value in _GONE:
                    failures[tag] = f"the server has no such tag ({status_name(result.StatusCode)})"
                    del nodes[tag]
                else:
                    failures[tag] = f"the server will not report it ({status_name(result.StatusCode)})"
        self.periods = self.periods if periods == self.periods else periods
        return failures

    async def _forget_gone(self) -> None:
        """A tag that was deleted, as by a download to the controller, may return as a new node."""
        items = [self._items.pop(tag) for tag in self._gone if tag in self._items]
        self._gone.clear()
        await self._session.batched(
            "monitor",
            items,
            lambda batch: self._session.services.delete_monitored_items(
                ua.DeleteMonitoredItemsParameters(self._id, batch)
            ),
        )

    def _handle(self, tag: str) -> int:
        if tag not in self._handles:
            self._handles[tag] = len(self._tags)
            self._tags.append(tag)
        return self._handles[tag]

    async def _create(
        self, requests: list[ua.MonitoredItemCreateRequest]
    ) -> list[ua.MonitoredItemCreateResult]:
        return await self._session.batched(
            "monitor",
            requests,
            lambda batch: self._session.services.create_monitored_items(
                ua.CreateMonitoredItemsParameters(self._id, ua.TimestampsToReturn.Both, batch)
            ),
        )

    async def _receive(self, result: ua.PublishResult) -> None:
        try:
            notifications = result.NotificationMessage.NotificationData or ()
            values = sum(len(getattr(each, "MonitoredItems", None) or ()) for each in notifications)
            if values > _LONG_MESSAGE:
                await asyncio.sleep(_PAUSE_SECONDS)
            if not self._ended:
                self._unpack(result)
        except Exception:  # asyncua would drop it in silence, and later beats would vouch for old values
            log.exception("A message from %s could not be taken in.", self._settings.url)
            self._ended = "a message from the server could not be taken in"

    def _unpack(self, result: ua.PublishResult) -> None:
        message = result.NotificationMessage
        changes: Changes = []
        losses, alive = 0, not self._has_heartbeat or result.MoreNotifications
        for notification in message.NotificationData or ():
            if isinstance(notification, ua.StatusChangeNotification):
                shut = notification.Status.value == ua.StatusCodes.BadShutdown
                ended = f"the server ended the subscription ({status_name(notification.Status)})"
                self._ended = "the connection was lost" if shut else ended
                return
            for item in getattr(notification, "MonitoredItems", None) or ():
                if item.ClientHandle == _HEARTBEAT_HANDLE:
                    alive = True
                elif item.ClientHandle < len(_OWN_NODES):
                    self.set_health(self.health.updated(_OWN_NODES[item.ClientHandle], item.Value))
                elif item.ClientHandle < len(self._tags):
                    tag, data = self._tags[item.ClientHandle], item.Value
                    changes.append((tag, data))
                    losses += overflowed(data)
                    if data.StatusCode is not None and data.StatusCode.value in _GONE:
                        self._gone.add(tag)
        if message.NotificationData:
            if self._sequence is not None and message.SequenceNumber > self._sequence + 1:
                # A change may be lost for good, and only a new subscription sends every value again.
                self._ended, losses = "a message from the server was lost", losses + 1
            self._sequence = message.SequenceNumber
        self._since_message = 0.0
        if alive:
            self._since_heartbeat = 0.0
        if self.health.fault(self._settings.min_service_level):
            return
        self._deliver(changes, not (result.MoreNotifications or self._ended), losses)


def _seconds(milliseconds: float) -> float:
    return milliseconds / 1000 if 0 < milliseconds < math.inf else 0.0


def _request(
    node: ua.NodeId, handle: int, sampling: float, queue: int, on_timestamp: bool
) -> ua.MonitoredItemCreateRequest:
    parameters = ua.MonitoringParameters(
        ClientHandle=handle, SamplingInterval=1000 * sampling, QueueSize=queue, DiscardOldest=True
    )
    if on_timestamp:
        parameters.Filter = ua.DataChangeFilter(Trigger=ua.DataChangeTrigger.StatusValueTimestamp)
    return ua.MonitoredItemCreateRequest(
        ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds.Value),
        ua.MonitoringMode.Reporting,
        parameters,
    )
