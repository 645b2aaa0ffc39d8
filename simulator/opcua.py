"""A read-only OPC UA server of plant tags: everything that depends on asyncua's ways."""

import asyncio
import logging
import math
from collections.abc import Mapping
from datetime import datetime
from typing import Any
from urllib.parse import ParseResult, urlparse

from asyncua import Node, Server, ua
from asyncua.common.callback import CallbackType, ServerItemCallback
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager

from simulator.errors import ScenarioError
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


class _NeverAdmin(UserManager):
    """asyncua's own manager lets "admin" in with any password, to write read-only nodes."""

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> User:
        return User(role=UserRole.User)


class TagServer:
    """`clock_watched` is set once a client monitors the clock."""

    def __init__(self, url: str) -> None:
        self._address = _parse(url)
        self._server = Server(user_manager=_NeverAdmin())
        self._nodes: dict[str, ua.NodeId] = {}
        self.clock_watched = asyncio.Event()

    async def build(self, units: Mapping[str, str]) -> None:
        """Create the clock, and a Double for each identifier in `units`."""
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

    async def write(self, identifier: str, value: float | None, source: datetime, server: datetime) -> None:
        if value is not None and math.isfinite(value):
            variant, status = ua.Variant(float(value), ua.VariantType.Double), ua.StatusCodes.Good
        else:
            variant, status = ua.Variant(), ua.StatusCodes.Bad
        data = ua.DataValue(variant, ua.StatusCode(status), SourceTimestamp=source, ServerTimestamp=server)
        await self._write(identifier, data)

    async def tick(self, time: datetime) -> None:
        variant = ua.Variant(time, ua.VariantType.DateTime)
        await self._write(CLOCK_TAG, ua.DataValue(variant, SourceTimestamp=time, ServerTimestamp=time))

    async def _write(self, identifier: str, data: ua.DataValue) -> None:
        # Node.write_value would replace the ServerTimestamp with the wall clock.
        await self._server.write_attribute_value(self._nodes[identifier], data)

    async def _add(self, folder: Node, identifier: str, example: ua.Variant) -> Node:
        index = folder.nodeid.NamespaceIndex
        node_id = self._nodes[identifier] = ua.NodeId(identifier, index, ua.NodeIdType.String)
        node = await folder.add_variable(node_id, ua.QualifiedName(identifier, index), example)
        waiting = ua.StatusCode(ua.StatusCodes.BadWaitingForInitialData)
        await self._write(identifier, ua.DataValue(StatusCode=waiting))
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
