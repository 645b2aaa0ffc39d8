"""Our certificate, and the check of a peer's. The client and our own server share both."""

import hashlib
import ipaddress
import logging
import os
import socket
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import quote

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from service.errors import UserError

_LIFETIME = timedelta(days=10 * 365)
_WARN_BEFORE = timedelta(days=30)
_MAX_CHAIN = 5

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Identity:
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey
    uri: str
    path: Path


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def fingerprint(certificate: x509.Certificate) -> str:
    return hashlib.sha256(der(certificate)).hexdigest()


def thumbprint(certificate: x509.Certificate) -> str:
    """The SHA-1 digest, by which most OPC UA tools name a certificate."""
    return hashlib.sha1(der(certificate)).hexdigest()


class UnreadableCertificate(ValueError):
    """The message says what is wrong with it, and what to do."""


def leaf(chain: bytes) -> x509.Certificate:
    """The first certificate in DER bytes. Peers may send their issuers' certificates after their own."""
    try:
        certificate = x509.load_der_x509_certificate(chain[: int.from_bytes(chain[2:4]) + 4])
        certificate.public_key()
    except (ValueError, x509.InvalidVersion, UnsupportedAlgorithm) as error:
        raise UnreadableCertificate(
            "is not in the strict DER form that we can read, though other programs may accept it. "
            f"Have it issued again, with OpenSSL for instance ({str(error)[:200]})"
        ) from None
    return certificate


def application_uris(certificate: x509.Certificate) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    return names.get_values_for_type(x509.UniformResourceIdentifier)


def load_identity(place: str, path: Path, key_path: Path, role: str, hosts: Iterable[str] = ()) -> Identity:
    """Made once if both files are absent, and never replaced: peers have been told to trust it."""
    advice = ", or remove both to have a new pair made in a writable folder"
    try:
        if not path.exists() and not key_path.exists():
            _generate(path, key_path, role, hosts)
            log.warning("Made the OPC UA %s certificate %s. Its peers must trust it.", role, path)
    except OSError as error:
        raise _unusable(place, error, advice) from None
    certificate, key = load_pair(place, path, key_path, advice)
    if not (uris := application_uris(certificate)):
        raise UserError(f'{place}: "{path}" names no application URI. Have it issued with one.')
    return Identity(certificate, key, uris[0], path)


def load_pair(
    place: str, path: Path, key_path: Path, advice: str = ""
) -> tuple[x509.Certificate, rsa.RSAPrivateKey]:
    try:
        certificate, key = _certificates(path.read_bytes())[0], _key(key_path.read_bytes())
    except OSError as error:
        raise _unusable(place, error, advice) from None
    except (ValueError, TypeError):
        raise UserError(
            f'{place}: "{path}" and "{key_path}" must be a certificate and its RSA key, '
            "each PEM or strict DER, the key with no password."
        ) from None
    if key.public_key() != certificate.public_key():
        raise UserError(f'{place}: "{key_path}" is not the key of "{path}". Supply a matching pair.')
    if certificate.not_valid_after_utc < datetime.now(UTC) + _WARN_BEFORE:
        log.warning("The certificate %s is valid only until %s.", path, certificate.not_valid_after_utc)
    return certificate, key


def _unusable(place: str, error: OSError, advice: str) -> UserError:
    return UserError(
        f'{place}: "{error.filename}" cannot be used ({error.strerror}). '
        f"Supply both the certificate and its key{advice}."
    )


def _generate(path: Path, key_path: Path, role: str, hosts: Iterable[str]) -> None:
    key, host, now = rsa.generate_private_key(65537, 2048), socket.gethostname(), datetime.now(UTC)
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"polysense {role}@{host}"[:64]),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "polysense"),
        ]
    )
    uri = x509.UniformResourceIdentifier(f"urn:{quote(host)}:polysense:{role}")
    names = [uri, *map(_host_name, dict.fromkeys([host, *hosts]))]
    # Signature, non-repudiation, both encipherments and, being self-signed, certificate signing.
    usage = x509.KeyUsage(True, True, True, True, False, True, False, False, False)
    purposes = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])
    # Valid since yesterday, or a controller whose clock is slow would refuse it.
    certificate = (
        x509.CertificateBuilder(
            subject,
            subject,
            key.public_key(),
            x509.random_serial_number(),
            now - timedelta(1),
            now + _LIFETIME,
        )
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(purposes, critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
    )
    for file in (path, key_path):
        file.parent.mkdir(parents=True, exist_ok=True)
    pem = serialization.Encoding.PEM
    with open(key_path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as private:
        private.write(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
    path.write_bytes(certificate.public_bytes(pem) if path.suffix == ".pem" else der(certificate))


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())


def _certificates(data: bytes) -> list[x509.Certificate]:
    return x509.load_pem_x509_certificates(data) if b"-----BEGIN" in data else [leaf(data)]


def _key(data: bytes) -> rsa.RSAPrivateKey:
    pem = b"-----BEGIN" in data
    key = (serialization.load_pem_private_key if pem else serialization.load_der_private_key)(data, None)
    if not isinstance(key, rsa.RSAPrivateKey):
        raise ValueError("not RSA")
    return key


def why_out_of_date(certificate: x509.Certificate) -> str:
    first, last = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if first <= datetime.now(UTC) <= last:
        return ""
    return f"it is valid only from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC"


def why_untrusted(certificate: x509.Certificate, folder: Path) -> str:
    """Why `certificate` is not to be trusted, or "". The folder is read anew, so changes need no restart."""
    contents = list(_read_folder(folder))
    trusted = [item for item in contents if isinstance(item, x509.Certificate)]
    lists = [item for item in contents if isinstance(item, x509.CertificateRevocationList)]
    if not trusted:
        return f'the folder "{folder}" holds no certificate yet'
    for _ in range(_MAX_CHAIN):
        if reason := why_out_of_date(certificate):
            return reason
        if any(
            revoked.issuer == certificate.issuer
            and revoked.get_revoked_certificate_by_serial_number(certificate.serial_number) is not None
            for revoked in lists
        ):
            return "it has been revoked"
        issuer = next(
            (other for other in trusted if other != certificate and _issued(certificate, other)), None
        )
        if issuer is None:
            break
        certificate = issuer
    return "" if certificate in trusted else f'neither it nor its issuer is in the folder "{folder}"'


def _issued(certificate: x509.Certificate, issuer: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
        return issuer.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        return False


def _read_folder(folder: Path) -> Iterator[x509.Certificate | x509.CertificateRevocationList]:
    for file in sorted(folder.glob("*")):
        if file.suffix.lower() not in (".der", ".pem", ".crt", ".cer", ".crl"):
            continue
        try:
            data = file.read_bytes()
            if b"BEGIN X509 CRL" in data:
                yield x509.load_pem_x509_crl(data)
            elif file.suffix.lower() == ".crl":
                yield x509.load_der_x509_crl(data)
            else:
                yield from _certificates(data)
        except (OSError, ValueError):
            log.warning("%s is not a readable certificate or revocation list, and is ignored.", file)
