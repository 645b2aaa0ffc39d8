"""Our own OPC UA server: its address, its security, and a folder for each sensor."""

import asyncio
import contextlib
import ipaddress
import logging
import os
import socket
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Self
from urllib.parse import quote, urlparse

from asyncua import Server, ua

from service.config.opcua_server import OpcUaServerSettings
from service.deadlines import within
from service.errors import UserError
from service.live.site import Site
from service.outputs.opcua.access import AccessControl
from service.outputs.opcua.history import MAX_NODES, StoredHistory
from service.outputs.opcua.nodes import NAMESPACE, Nodes
from service.outputs.opcua.sensor_view import SensorView
from service.outputs.opcua.sessions import ServerCore
from service.sources.opcua.certificates import fingerprint, load_identity
from service.store.audit import Actor

_MAX_MESSAGE_BYTES = 8 * 2**20
_STOP_SECONDS = 5.0

log = logging.getLogger(__name__)


class ResultServer:
    """Listens from entry to exit. Each of `views` keeps one sensor's folder up to date."""

    def __init__(self, site: Site, settings: OpcUaServerSettings) -> None:
        self.views: dict[str, SensorView] = {}
        self._site = site
        self._settings = settings
        self._listen = urlparse(settings.listen)
        self._address = urlparse(settings.advertise or _reachable(settings.listen))
        self._server = Server(
            ServerCore(AccessControl(settings, site.configuration.folder), self._acknowledge)
        )

    async def __aenter__(self) -> Self:
        server = self._server
        # Building the nodes takes seconds, so a port that is in use is found out first.
        with self._explaining_the_port():
            (await asyncio.start_server(lambda *_: None, self._listen.hostname, self._listen.port)).close()
        uri = await asyncio.to_thread(self._secure)
        history = server.iserver.history_manager = StoredHistory(server.iserver, self._site.store)
        await server.init()
        await self._describe(uri)
        nodes = Nodes(server, await server.register_namespace(NAMESPACE))
        for name in self._site.runners:
            view = self.views[name] = SensorView(self._site, name, server.iserver.events, nodes)
            await view.build()
            history.nodes |= {nodes.id(path): node for path, node in view.histories.items()}
        await self._start()
        return self

    async def __aexit__(self, *_: object) -> None:
        for view in self.views.values():
            view.close()
        # asyncua stops listening last, and would wait for ever on a client that has connected again by then.
        self._server.bserver._server.close()
        with contextlib.suppress(TimeoutError):
            await within(_STOP_SECONDS, self._server.stop())

    async def _acknowledge(self, condition: ua.NodeId, event_id: bytes, comment: str, by: Actor) -> None:
        if not (view := next((one for one in self.views.values() if one.has_condition(condition)), None)):
            raise ua.UaStatusCodeError(ua.StatusCodes.BadNodeIdInvalid)
        await view.acknowledge(condition, event_id, comment, by)

    def _secure(self) -> str:
        """Gives our application URI, which must be the one in our certificate."""
        server, settings, folder = self._server, self._settings, self._site.configuration.folder
        server.set_identity_tokens(
            [ua.UserNameIdentityToken if settings.users else ua.AnonymousIdentityToken]
        )
        server.limits.max_message_size = _MAX_MESSAGE_BYTES
        if not settings.secure:
            server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
            return f"urn:{quote(socket.gethostname())}:polysense:server"
        paths = folder / settings.certificate, folder / settings.private_key
        identity = load_identity("opcua_server.certificate", *paths, "server", [self._address.hostname or ""])
        server.iserver.certificate, server.iserver.private_key = identity.certificate, identity.key
        policies = dict.fromkeys(settings.security)
        server.set_security_policy([ua.SecurityPolicyType[f"{name}_SignAndEncrypt"] for name in policies])
        log.info(
            "OPC UA server: our certificate has the fingerprint %s, and is valid until %s.",
            fingerprint(identity.certificate),
            identity.certificate.not_valid_after_utc.date(),
        )
        return identity.uri

    async def _describe(self, uri: str) -> None:
        server = self._server
        server.name, server.product_uri = "polysense", NAMESPACE
        server.application_type = ua.ApplicationType.Server
        await server.set_application_uri(uri)
        await server.set_build_info(
            NAMESPACE, "polysense", "polysense", version("polysense"), "", datetime.now(UTC)
        )
        limit = ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryReadData
        await server.get_node(limit).write_value(MAX_NODES, ua.VariantType.UInt32)
        await server.get_node(ua.ObjectIds.HistoryServerCapabilities_AccessHistoryDataCapability).write_value(
            True
        )
        await server.nodes.server.set_event_notifier([ua.EventNotifier.SubscribeToEvents])

    async def _start(self) -> None:
        server, settings = self._server, self._settings
        server.set_endpoint(self._address.geturl())
        server.socket_address = self._listen.hostname, self._listen.port
        if settings.advertise:
            server.set_match_discovery_endpoint_url(False)
            server.set_match_discovery_client_ip(False)
        with self._explaining_the_port():
            await server.start()
        url = self._address.geturl()
        if self._address.port == 0:
            url = self._address._replace(netloc=f"{self._address.netloc[:-1]}{server.bserver.port}").geturl()
            for endpoint in server.iserver.endpoints:
                endpoint.EndpointUrl, endpoint.Server.DiscoveryUrls = url, [url]
        log.info("OPC UA server on %s, with security %s.", url, ", ".join(settings.security))

    @contextlib.contextmanager
    def _explaining_the_port(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise UserError(
                f"cannot listen on {self._settings.listen}: {reason}. "
                "Stop the program that has this port, or choose another address in opcua_server.listen."
            ) from error


def _reachable(listen: str) -> str:
    """An address that means "every interface" is of no use to a client."""
    address = urlparse(listen)
    try:
        everywhere = ipaddress.ip_address(address.hostname or "").is_unspecified
    except ValueError:
        everywhere = False
    return (
        address._replace(netloc=f"{socket.gethostname()}:{address.port}").geturl() if everywhere else listen
    )
