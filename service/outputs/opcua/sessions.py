"""asyncua's server core and sessions, with our limits and our events, and with no way to write a value."""

import secrets
from collections.abc import Awaitable, Callable
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession

from service.outputs.opcua.access import AccessControl
from service.outputs.opcua.events import Events, MonitoredItems
from service.store.audit import Actor

_MAX_CONNECTIONS, _MAX_SUBSCRIPTIONS, _MAX_QUEUE = 100, 200, 1000
_MAX_MONITORED_ITEMS = 50_000
_FASTEST_PUBLISHING_MS, _SHORTEST_LIFETIME_MS = 50.0, 15_000.0
_REFRESH = ua.NodeId(ua.ObjectIds.ConditionType_ConditionRefresh)
_REFRESH_ITEM = ua.NodeId(ua.ObjectIds.ConditionType_ConditionRefresh2)
_ACKNOWLEDGE = ua.NodeId(ua.ObjectIds.AcknowledgeableConditionType_Acknowledge)
_LONGEST_COMMENT = 500

# It takes the condition, the event's id, the comment and who calls, and raises UaStatusCodeError.
Acknowledge = Callable[[ua.NodeId, bytes, str, Actor], Awaitable[None]]


class ServerCore(InternalServer):  # type: ignore[misc]
    def __init__(self, access: AccessControl, acknowledge: Acknowledge) -> None:
        super().__init__(user_manager=access)
        self.events = Events(self.subscription_service.subscriptions)
        self.acknowledge = acknowledge
        self.allow_remote_admin = False
        self.max_connections = _MAX_CONNECTIONS
        self.max_subscriptions = _MAX_SUBSCRIPTIONS
        self.max_monitored_item_queue_size = _MAX_QUEUE
        self.max_unacked_messages_per_subscription = 100

    def create_session(self, name: str, user: User | None = None, external: bool = False) -> InternalSession:
        if not external:
            return super().create_session(name, user or User())
        session = _ClientSession(self, self.aspace, self.subscription_service, name)
        # asyncua counts its tokens up, and whoever names a session's token can take that session over.
        session.auth_token, session.external = ua.ByteStringNodeId(secrets.token_bytes(32)), True
        self.register_external_session(session)
        return session

    def register_server(self, *_: Any) -> None:
        """asyncua lets anyone, with no session, add servers to those that we announce."""
        raise ServiceError(ua.StatusCodes.BadServiceUnsupported)


class _ClientSession(InternalSession):  # type: ignore[misc]
    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        return [ua.StatusCode(ua.StatusCodes.BadNotWritable) for _ in params.NodesToWrite]

    async def create_subscription(
        self, params: ua.CreateSubscriptionParameters, *rest: Any, **named: Any
    ) -> Any:
        params.RequestedPublishingInterval = max(_FASTEST_PUBLISHING_MS, params.RequestedPublishingInterval)
        # A client may leave these to the server by asking for zero, which asyncua takes literally.
        alive = params.RequestedMaxKeepAliveCount = params.RequestedMaxKeepAliveCount or 10
        least = max(3 * alive, int(_SHORTEST_LIFETIME_MS / params.RequestedPublishingInterval))
        params.RequestedLifetimeCount = max(params.RequestedLifetimeCount, least)
        result = await super().create_subscription(params, *rest, **named)
        subscription = self.subscription_service.subscriptions[result.SubscriptionId]
        subscription.monitored_item_srv = MonitoredItems(subscription, self.aspace)
        return result

    async def create_monitored_items(self, params: ua.CreateMonitoredItemsParameters) -> Any:
        # asyncua has no limit, so a client that adds the same items again and again would fill the memory.
        subscriptions = self.subscription_service.subscriptions.values()
        existing = sum(len(each.monitored_item_srv) for each in subscriptions)
        if existing + len(params.ItemsToCreate) > _MAX_MONITORED_ITEMS:
            raise ServiceError(ua.StatusCodes.BadTooManyMonitoredItems)
        return await super().create_monitored_items(params)

    async def transfer_subscriptions(self, *_: Any) -> Any:
        """asyncua's would answer Good and then publish nothing. Refused, a client subscribes again."""
        raise ServiceError(ua.StatusCodes.BadServiceUnsupported)

    async def call(self, params: list[ua.CallMethodRequest]) -> list[ua.CallMethodResult]:
        results = []
        for request in params or ():
            try:
                await self._call(request)
                results.append(ua.CallMethodResult())
            except ua.UaStatusCodeError as error:
                results.append(ua.CallMethodResult(ua.StatusCode(error.code)))
        return results

    async def _call(self, request: ua.CallMethodRequest) -> None:
        if request.MethodId == _REFRESH:
            self._refresh(*_arguments(request, int))
        elif request.MethodId == _REFRESH_ITEM:
            self._refresh(*_arguments(request, int, int))
        elif request.MethodId == _ACKNOWLEDGE:
            if self.user.name not in self.iserver.user_manager.writers:
                raise ua.UaStatusCodeError(ua.StatusCodes.BadUserAccessDenied)
            event_id, comment = _arguments(request, bytes | None, ua.LocalizedText | None)
            text = (comment and comment.Text) or ""
            by = Actor("opcua", str(self.name[0]), self.user.name)  # asyncua names a session by its peer
            await self.iserver.acknowledge(request.ObjectId, event_id or b"", text[:_LONGEST_COMMENT], by)
        else:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadNotSupported)

    def _refresh(self, subscription_id: int, item: int | None = None) -> None:
        if (subscription := self.subscription_service.subscriptions.get(subscription_id)) is None:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadSubscriptionIdInvalid)
        if subscription.session_id != self.session_id:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadUserAccessDenied)
        numbers = subscription.monitored_item_srv.event_items()
        if item is not None and item not in numbers:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadMonitoredItemIdInvalid)
        self.iserver.events.refresh(subscription.monitored_item_srv, numbers if item is None else [item])


def _arguments(request: ua.CallMethodRequest, *kinds: Any) -> list[Any]:
    values = [argument.Value for argument in request.InputArguments or ()]
    if len(values) < len(kinds):
        raise ua.UaStatusCodeError(ua.StatusCodes.BadArgumentsMissing)
    if len(values) > len(kinds):
        raise ua.UaStatusCodeError(ua.StatusCodes.BadTooManyArguments)
    if not all(map(isinstance, values, kinds)):
        raise ua.UaStatusCodeError(ua.StatusCodes.BadInvalidArgument)
    return values
