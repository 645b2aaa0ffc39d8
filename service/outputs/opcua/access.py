"""Who may connect to our server, and what they may do there: read, and nothing else."""

import contextlib
import hashlib
import hmac
import logging
import secrets
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from cryptography import x509

from service.config.opcua_server import OpcUaServerSettings
from service.config.secrets import read_secret
from service.errors import UserError
from service.sources.opcua import certificates

_MAX_CONNECTIONS, _MAX_SUBSCRIPTIONS, _MAX_QUEUE = 100, 200, 1000
_MAX_MONITORED_ITEMS = 50_000
_FASTEST_PUBLISHING_MS, _SHORTEST_LIFETIME_MS = 50.0, 15_000.0
_MOST_REJECTED = 20

log = logging.getLogger(__name__)


class Gate:
    """Takes the place of asyncua's user manager, which admits "admin" with any password."""

    def __init__(self, settings: OpcUaServerSettings, folder: Path) -> None:
        self._secure = settings.secure
        self._trust = folder / settings.trust if settings.trust else None
        self._rejected = (folder / settings.certificate).parent / "rejected"
        self._passwords = {
            name: _digest(
                read_secret(
                    f"opcua_server.users.{name}.password", user.password_env, user.password_file, folder
                )
            )
            for name, user in settings.users.items()
        }
        if self._trust:
            if self._trust.resolve() == self._rejected.resolve():
                raise UserError(
                    f'opcua_server.trust: "{self._trust}" is for refused certificates. Use another.'
                )
            try:
                self._trust.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise UserError(
                    f'opcua_server.trust: "{self._trust}" is not a folder: {error.strerror}.'
                ) from None

    def get_user(
        self,
        _: Any,
        username: str | None = None,
        password: str | None = None,
        certificate: bytes | None = None,
    ) -> User | None:
        # `certificate` is the channel's, of which the client has proved that it holds the key. An open
        # channel has none, and asyncua accepts such a channel whatever the policies on offer.
        if self._secure and not certificate:
            raise ServiceError(ua.StatusCodes.BadSecurityPolicyRejected)
        if self._trust and certificate:
            self._verify(certificates.leaf(certificate), self._trust)
        if self._passwords or username is not None:
            known = self._passwords.get(username or "", b"")
            if not hmac.compare_digest(known, _digest(password)):
                # An unknown name is not logged: it is often a password in the wrong box.
                log.warning(
                    "OPC UA server: refused a log-in as %s.", username if known else "an unknown user"
                )
                return None
        return User(role=UserRole.User, name=username)

    def _verify(self, certificate: x509.Certificate, trust: Path) -> None:
        if not (reason := certificates.distrust(certificate, trust)):
            return
        copy = self._rejected / f"{certificates.fingerprint(certificate)}.der"
        with contextlib.suppress(OSError):
            self._rejected.mkdir(exist_ok=True)
            copy.write_bytes(certificates.der(certificate))
            kept = sorted(self._rejected.glob(f"{'?' * 64}.der"), key=lambda file: file.stat().st_mtime)
            for old in kept[:-_MOST_REJECTED]:
                old.unlink()
        log.warning(
            "OPC UA server: refused the certificate of %r: %s. If you know it, move %s to %s.",
            certificate.subject.rfc4514_string()[:200],
            reason,
            copy,
            trust,
        )
        raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)


def _digest(password: str | None) -> bytes:
    return hashlib.sha256((password or "").encode()).digest()


class ReadOnlyServer(InternalServer):  # type: ignore[misc]
    """asyncua's server core, with our limits and with sessions that cannot write."""

    def __init__(self, gate: Gate) -> None:
        super().__init__(user_manager=gate)
        self.allow_remote_admin = False
        self.bind_condition_methods = True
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
        return await super().create_subscription(params, *rest, **named)

    async def create_monitored_items(self, params: ua.CreateMonitoredItemsParameters) -> Any:
        # asyncua has no limit, so a client that adds the same items again and again would fill the memory.
        subscriptions = self.subscription_service.subscriptions.values()
        existing = sum(len(each.monitored_item_srv._monitored_items) for each in subscriptions)
        if existing + len(params.ItemsToCreate) > _MAX_MONITORED_ITEMS:
            raise ServiceError(ua.StatusCodes.BadTooManyMonitoredItems)
        _drop_deadbands(params.ItemsToCreate)
        return await super().create_monitored_items(params)

    async def modify_monitored_items(self, params: ua.ModifyMonitoredItemsParameters) -> Any:
        _drop_deadbands(params.ItemsToModify)
        return await super().modify_monitored_items(params)


def _drop_deadbands(items: list[Any]) -> None:
    """asyncua's deadband would hide a slow drift of any size, and a change of status."""
    for item in items:
        if hasattr(wanted := item.RequestedParameters.Filter, "DeadbandType"):
            wanted.DeadbandType = ua.DeadbandType.None_
