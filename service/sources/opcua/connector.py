"""Opens sessions with one server: security, trust, log-in, and failures in plain words."""

import asyncio
import contextlib
import logging
import socket
import time
from collections.abc import AsyncIterator
from pathlib import Path

from asyncua import ua
from asyncua.crypto import security_policies
from cryptography import x509

from service.config.plants import PlantSettings
from service.config.secrets import read_secret
from service.deadlines import within
from service.errors import UserError
from service.sources.opcua import certificates
from service.sources.opcua.client import Client
from service.sources.opcua.namespaces import Namespaces
from service.sources.opcua.session import Session
from service.sources.opcua.values import status_name

# Short, because a small server has few sessions and keeps an abandoned one this long.
SESSION_SECONDS = 30.0
CHANNEL_SECONDS = 3600.0
_CLOSE_SECONDS = 2.0

_LOG_IN = "the server refused the log-in. Check `user` and its password"
_OUR_CERTIFICATE = "the server refused our certificate. Add {certificate} to those that it trusts"
_NO_SESSION = "the server has no session free. Close another client, or raise its limit"
_ADVICE = {
    "BadUserAccessDenied": _LOG_IN,
    "BadIdentityTokenRejected": _LOG_IN,
    "BadIdentityTokenInvalid": _LOG_IN,
    "BadSecurityChecksFailed": _OUR_CERTIFICATE,
    "BadCertificateUntrusted": _OUR_CERTIFICATE,
    "BadTooManySessions": _NO_SESSION,
    "BadMaxConnectionsReached": _NO_SESSION,
}
_LOG_INS = {
    ua.UserTokenType.Anonymous: "no log-in (remove `user` and `user_certificate`)",
    ua.UserTokenType.UserName: "a password (set `user` and `password_env`)",
    ua.UserTokenType.Certificate: "a user certificate (set `user_certificate` and `user_private_key`)",
}

log = logging.getLogger(__name__)


class LinkError(ConnectionError):
    """The link cannot be made or kept. The message says why."""


class Connector:
    """Reads the password and our certificate at once, so that a mistake in them stops the start."""

    def __init__(
        self, place: str, settings: PlantSettings, folder: Path, namespaces: Namespaces | None = None
    ) -> None:
        self.settings = settings
        self._namespaces = namespaces or Namespaces(place, settings.url)
        self._password = read_secret(
            f"{place}.password", settings.password_env, settings.password_file, folder
        )
        self._trust = folder / settings.trust if settings.trust else None
        if self._trust and not self._trust.is_dir():
            raise UserError(
                f'{place}.trust: "{self._trust}" is not a folder. '
                "Make it, and put the server's certificate in it."
            )
        self._policy = getattr(security_policies, f"SecurityPolicy{settings.security}")
        self._identity = None
        if settings.security != "None":
            self._identity = certificates.load_identity(
                f"{place}.certificate", folder / settings.certificate, folder / settings.private_key, "client"
            )
        self._user = None
        if settings.user_certificate and settings.user_private_key:
            paths = folder / settings.user_certificate, folder / settings.user_private_key
            self._user = certificates.load_pair(f"{place}.user_certificate", *paths)
        self._abandoned: Client | None = None  # its connection was cut, and the server may keep its session
        self._abandoned_until = 0.0
        self._server_certificate: x509.Certificate | None = None
        # Each failure is reported once by us; asyncua would add tracebacks, and requests with passwords.
        logging.getLogger("asyncua.client").setLevel(logging.CRITICAL + 1)

    @property
    def certificate_expiry(self) -> float | None:
        used = (
            self._identity and self._identity.certificate,
            self._server_certificate,
            self._user and self._user[0],
        )
        return min((one.not_valid_after_utc.timestamp() for one in used if one), default=None)

    async def endpoints(self) -> list[ua.EndpointDescription]:
        return list(await self._client().connect_and_get_server_endpoints() or ())

    @contextlib.asynccontextmanager
    async def session(self) -> AsyncIterator[Session]:
        """A fresh client each time: asyncua's own reconnection would keep stale namespace indexes."""
        endpoint = await self._endpoint()
        await self._close_abandoned(endpoint)
        client = self._client(endpoint)
        try:
            await client.connect()
            session = Session(client, self._namespaces)
            await session.read_limits()
            yield session
        finally:
            self._abandoned, self._abandoned_until = client, time.monotonic() + client.session_timeout / 1000
            await _close(client)

    async def _close_abandoned(self, endpoint: ua.EndpointDescription) -> None:
        """A small server has so few sessions that a few cuts would use them up."""
        if not (self._abandoned and self._abandoned.has_session and time.monotonic() < self._abandoned_until):
            return
        client = self._client(endpoint)
        try:
            # A refusal means that it has lapsed. After any other failure it is tried at the next attempt.
            await client.close_session_of(self._abandoned)
        except ua.UaError as error:
            log.debug("The last session with %s could not be closed: %r", self.settings.url, error)
        finally:
            await _close(client)
        self._abandoned = None

    def explain(self, error: Exception) -> str:
        """The failure in plain words, with the fix where there is one."""
        if isinstance(error, LinkError):
            return str(error)
        if isinstance(error, certificates.UnreadableCertificate):
            return f"the server's certificate {error}"
        if isinstance(error, ua.UaStatusCodeError):
            name = status_name(ua.StatusCode(error.code))
            advice = _ADVICE.get(name, "the server refused a request")
            if self._user and (advice == _LOG_IN or name == "BadUserSignatureInvalid"):
                advice = "the server refused the log-in. Have it trust `user_certificate` as a user's"
            return f"{advice.format(certificate=self._identity and self._identity.path)} ({name})"
        if isinstance(error, AssertionError) and self._identity:
            # All that asyncua makes of a fault in answer to opening the channel.
            return _OUR_CERTIFICATE.format(certificate=self._identity.path)
        if isinstance(error, TimeoutError):
            return f"the server did not answer within {self.settings.timeout:g} s"
        if isinstance(error, ConnectionRefusedError):
            return f"nothing is listening at {self.settings.url}"
        if isinstance(error, socket.gaierror):
            return f"the host name in {self.settings.url} is not known"
        if isinstance(error, ConnectionError):
            return "the server closed the connection"
        return str(error) or type(error).__name__

    def _client(self, endpoint: ua.EndpointDescription | None = None) -> Client:
        settings = self.settings
        client = Client(settings.url, timeout=settings.timeout, watchdog_intervall=settings.timeout)
        client.name = client.description = "polysense"
        client.product_uri = "urn:polysense"
        client.application_uri = self._identity.uri if self._identity else "urn:polysense:client"
        client.session_timeout = int(1000 * max(SESSION_SECONDS, 3 * settings.timeout))
        client.secure_channel_timeout = int(1000 * CHANNEL_SECONDS)
        if settings.user and self._password:
            client.set_user(settings.user)
            client.set_password(self._password)
        if self._user:
            client.user_certificate, client.user_private_key = self._user
        if endpoint and self._identity:
            # The channel is keyed to the certificate just verified, so only its owner can answer.
            client.security_policy = self._policy(
                self._server_certificate,
                self._identity.certificate,
                self._identity.key,
                endpoint.SecurityMode,
            )
            client.uaclient.set_security(client.security_policy)
        return client

    async def _endpoint(self) -> ua.EndpointDescription:
        """The one with the configured security, once its certificate and log-in have been checked."""
        settings, endpoints = self.settings, await self.endpoints()
        mode = ua.MessageSecurityMode[settings.security_mode if self._identity else "None_"]
        endpoint = next(
            (e for e in endpoints if (e.SecurityPolicyUri, e.SecurityMode) == (self._policy.URI, mode)), None
        )
        if endpoint is None:
            offered = ", ".join(dict.fromkeys(map(security_name, endpoints)))
            signed, fix = "", ""
            if settings.security_mode == "Sign":
                signed = ' with security_mode = "Sign"'
            elif "signed only" in offered:
                fix = '. For "signed only", set security_mode = "Sign"'
            raise LinkError(
                f'the server does not offer security = "{settings.security}"{signed}. '
                f"It offers: {offered}{fix}"
            )
        if self._identity:
            theirs = certificates.leaf(endpoint.ServerCertificate or b"")
            await asyncio.to_thread(self._verify, theirs)
            self._server_certificate = theirs
        self._check_log_in(endpoint)
        return endpoint

    def _check_log_in(self, endpoint: ua.EndpointDescription) -> None:
        kinds, settings = ua.UserTokenType, self.settings
        ours = kinds.Certificate if self._user else kinds.UserName if settings.user else kinds.Anonymous
        offered = endpoint.UserIdentityTokens or []
        token = next((one for one in offered if one.TokenType == ours), None)
        if offered and token is None:
            ways = dict.fromkeys(_LOG_INS.get(one.TokenType, "an issued token") for one in offered)
            raise LinkError(f"the server does not take our kind of log-in. It takes {' or '.join(ways)}")
        if not (token and settings.user):
            return
        if token.SecurityPolicyUri != security_policies.SecurityPolicyNone.URI:
            if token.SecurityPolicyUri:  # the password is encrypted to the certificate, whatever the channel
                certificates.leaf(endpoint.ServerCertificate or b"")
        elif settings.security_mode == "Sign" and not settings.trust_any_server:
            raise LinkError("the server would have the password sent unencrypted. Remove `security_mode`")

    def _verify(self, certificate: x509.Certificate) -> None:
        found, pin = certificates.fingerprint(certificate), self.settings.server_fingerprint
        if pin and pin not in (found, certificates.thumbprint(certificate)):
            reason = f"`server_fingerprint` is {pin}"
        elif pin:
            reason = certificates.why_out_of_date(certificate)
        else:
            reason = certificates.why_untrusted(certificate, self._trust) if self._trust else ""
        if reason:
            raise LinkError(f"the server's certificate, with fingerprint {found}, is not trusted: {reason}")


def security_name(endpoint: ua.EndpointDescription) -> str:
    name = (endpoint.SecurityPolicyUri or "").rpartition("#")[2].replace("_", "")
    return f"{name} (signed only)" if endpoint.SecurityMode == ua.MessageSecurityMode.Sign else name


async def _close(client: Client) -> None:
    try:
        with contextlib.suppress(Exception):
            await within(_CLOSE_SECONDS, client.disconnect())
    finally:
        client.disconnect_socket()
