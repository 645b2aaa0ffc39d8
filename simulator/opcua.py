"""An OPC UA server of plant tags: everything that depends on asyncua."""

import asyncio
import logging
import math
from collections.abc import Collection, Mapping
from datetime import datetime
from typing import Any
from urllib.parse import ParseResult, urlparse

from asyncua import Node, Server, ua
from asyncua.common.callback import CallbackType, ServerItemCallback
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AddressSpace, AttributeService
from asyncua.server.user_managers import UserManager

from simulator.errors import ScenarioError
from simulator.history import History, Sample
from simulator.scenario import CLOCK_TAG, NAMESPACE

_UNITS_NAMESPACE = "http://www.opcfoundation.org/UA/units/un/cefact"
# UN/CEFACT common codes. Any other unit is published by its name alone.
_UNIT_CODES = {
    "K": "KEL",
    "degC": "CEL",
    "degF": "FAH",
    "L/min": "L2",
    "m3/h": "MQH",
    "bar": "BAR",
    "%": "P1",
}
_BLANK = {"Float": 0.0, "Double": 0.0, "Boolean": False, "String": ""}


class _NeverAdmin(UserManager):  # type: ignore[misc]
    """asyncua's own manager lets "admin" in with any password, to write read-only nodes."""

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> User:
        return User(role=UserRole.User)


class _Writes(AttributeService):  # type: ignore[misc]
    """Like Kepware and S7 servers, it can refuse a write to a target that carries a timestamp."""

    def __init__(self, address_space: AddressSpace) -> None:
        super().__init__(address_space)
        self.targets: set[ua.NodeId] = set()
        self.refuse_timestamps = False

    async def write(self, params: ua.WriteParameters, user: Any = None) -> list[ua.StatusCode]:
        results = []
        for item in params.NodesToWrite:
            stamped = item.Value.SourceTimestamp or item.Value.ServerTimestamp
            if self.refuse_timestamps and stamped and item.NodeId in self.targets:
                results.append(ua.StatusCode(ua.StatusCodes.BadWriteNotSupported))
            else:
                results += await super().write(ua.WriteParameters([item]), user)
        return results


class TagServer:
    """`clock_watched` is set once a client monitors the clock."""

    def __init__(self, url: str, history: int) -> None:
        self._address = _parse(url)
        self._server = Server(user_manager=_NeverAdmin())
        internal = self._server.iserver
        self._history = internal.history_manager = History(internal, history)
        self._writes = internal.attribute_service = _Writes(internal.aspace)
        self._down = False
        self._nodes: dict[str, ua.NodeId] = {}
        self.clock_watched = asyncio.Event()

    async def build(self, units: Mapping[str, str], targets: Mapping[str, str]) -> None:
        """Create the clock, a Double for each identifier in `units`, and a writable tag for each target."""
        server = self._server
        await server.init()
        server.set_server_name("polysense simulator")
        await server.set_application_uri(f"{NAMESPACE}:server")
        server.set_endpoint(self._address.geturl())
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        server.subscribe_server_callback(CallbackType.ItemSubscriptionCreated, self._on_monitored)
        index = await server.register_namespace(NAMESPACE)
        # A numeric id, so that it cannot collide with a tag.
        folder = await server.nodes.objects.add_folder(ua.NodeId(1, index), ua.QualifiedName("Plant", index))
        await self._add(folder, CLOCK_TAG, ua.Variant(ua.get_win_epoch(), ua.VariantType.DateTime))
        for identifier, unit in units.items():
            node = await self._add(folder, identifier, ua.Variant(0.0, ua.VariantType.Double))
            if unit:
                await _add_unit(node, unit)
        for identifier, type_name in targets.items():
            kind = ua.VariantType[type_name]
            node = await _add_variable(folder, identifier, ua.Variant(_BLANK.get(type_name, 0), kind))
            await node.set_writable()
            self._writes.targets.add(node.nodeid)

    async def start(self) -> str:
        """Accept clients, and give the URL with the port that was bound."""
        address, server = self._address, self._server
        if address.port == 0 and address.hostname == "localhost":
            # Each of its addresses would otherwise get a different port.
            server.socket_address = "127.0.0.1", 0
        logger = logging.getLogger("asyncua.server.server")
        logger.addFilter(_not_a_failed_bind)
        try:
            await server.start()
        finally:
            logger.removeFilter(_not_a_failed_bind)
        assert server.bserver
        url = address._replace(netloc=f"{address.netloc.rpartition(':')[0]}:{server.bserver.port}").geturl()
        for endpoint in server.iserver.endpoints:
            endpoint.EndpointUrl, endpoint.Server.DiscoveryUrls = url, [url]
        return url

    async def stop(self) -> None:
        await self._server.stop()

    async def set_faults(self, faults: Collection[str]) -> None:
        """Have these faults from now on, and no others. Tags and their history go on during a dropout."""
        self._writes.refuse_timestamps = "refuse_timestamps" in faults
        listener = self._server.bserver
        if listener and self._down != ("dropout" in faults):
            self._down = not self._down
            if self._down:
                # A polite close would wait for a client that has stopped reading.
                for transport in list(self._server.iserver.asyncio_transports):
                    transport.abort()
                await listener.stop()
            else:
                await listener.start()

    async def write(self, identifier: str, value: float | None, source: datetime, server: datetime) -> None:
        usable = float(value) if value is not None and math.isfinite(value) else None
        await self._write(self._nodes[identifier], Sample(usable, source, server))

    async def tick(self, time: datetime) -> None:
        await self._write(self._nodes[CLOCK_TAG], Sample(time, time, time))

    async def _write(self, node: ua.NodeId, sample: Sample) -> None:
        self._history.add(node, sample)
        # Node.write_value would replace the ServerTimestamp with the wall clock.
        await self._server.write_attribute_value(node, sample.data_value())

    async def _add(self, folder: Node, identifier: str, example: ua.Variant) -> Node:
        node = await _add_variable(folder, identifier, example)
        self._nodes[identifier] = node.nodeid
        waiting = ua.StatusCode(ua.StatusCodes.BadWaitingForInitialData)
        await self._server.write_attribute_value(node.nodeid, ua.DataValue(StatusCode=waiting))
        if self._history.size:
            self._history.keep(node.nodeid)
            await node.write_attribute(ua.AttributeIds.Historizing, ua.DataValue(ua.Variant(True)))
            for attribute in ua.AttributeIds.AccessLevel, ua.AttributeIds.UserAccessLevel:
                await node.set_attr_bit(attribute, ua.AccessLevel.HistoryRead)
        return node

    def _on_monitored(self, event: ServerItemCallback, _: object) -> None:
        if any(
            item.ItemToMonitor.NodeId == self._nodes[CLOCK_TAG] for item in event.request_params.ItemsToCreate
        ):
            self.clock_watched.set()


def _parse(url: str) -> ParseResult:
    try:
        address = urlparse(url)
        # With no host, asyncua would listen on every interface.
        if address.scheme == "opc.tcp" and address.hostname and address.port is not None:
            return address
    except ValueError:
        pass
    raise ScenarioError(f'"{url}" is not an OPC UA address. Write it like "opc.tcp://127.0.0.1:4840".')


def _not_a_failed_bind(record: logging.LogRecord) -> bool:
    """The caller gets the OSError, so asyncua's traceback of it is only noise."""
    return not (record.exc_info and isinstance(record.exc_info[1], OSError))


async def _add_variable(folder: Node, identifier: str, example: ua.Variant) -> Node:
    index = folder.nodeid.NamespaceIndex
    node_id = ua.NodeId(identifier, index, ua.NodeIdType.String)
    return await folder.add_variable(node_id, ua.QualifiedName(identifier, index), example)


async def _add_unit(node: Node, unit: str) -> None:
    code = _UNIT_CODES.get(unit)
    information = ua.EUInformation(
        NamespaceUri=_UNITS_NAMESPACE,
        UnitId=int.from_bytes(code.encode()) if code else -1,
        DisplayName=ua.LocalizedText(unit),
        Description=ua.LocalizedText(unit),
    )
    # AnalogUnitType rather than AnalogItemType, which demands a range that a recording does not have.
    has_type = ua.ObjectIds.HasTypeDefinition
    await node.delete_reference(ua.NodeId(ua.ObjectIds.BaseDataVariableType), has_type, bidirectional=False)
    await node.add_reference(ua.NodeId(ua.ObjectIds.AnalogUnitType), has_type, bidirectional=False)
    await node.add_property(
        ua.NodeId(0, node.nodeid.NamespaceIndex),
        ua.QualifiedName("EngineeringUnits", 0),
        information,
        datatype=ua.NodeId(ua.ObjectIds.EUInformation),
    )
