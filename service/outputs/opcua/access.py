"""Who may connect to our server."""

import contextlib
import hashlib
import hmac
import logging
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509

from service.config.opcua_server import OpcUaServerSettings
from service.config.secrets import read_secret
from service.errors import UserError
from service.sources.opcua import certificates

_MOST_REJECTED = 20

log = logging.getLogger(__name__)


class AccessControl:
    """Takes the place of asyncua's user manager, which admits "admin" with any password."""

    def __init__(self, settings: OpcUaServerSettings, folder: Path) -> None:
        self.writers = {name for name, user in settings.users.items() if user.write}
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
        if not (reason := certificates.why_untrusted(certificate, trust)):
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
