"""Policies, trust and log-in, with node-opcua as the server."""

import logging
import shutil
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from plant_models.tables import validate
from service.config.plants import PlantSettings
from service.errors import UserError
from service.sources.opcua import probe
from service.sources.opcua.certificates import der, load_identity, why_untrusted
from tests.support.links import linked
from tests.support.node import until

SECURE = {"security": "Basic256Sha256"}


def digest(plant, algorithm):
    return x509.load_pem_x509_certificate(Path(plant.certificate).read_bytes()).fingerprint(algorithm).hex()


def look(plant, folder=None, **given):
    return probe("dcs", validate(PlantSettings, {"url": plant.url, **given}), [], folder or plant.peer.folder)


@pytest.mark.parametrize("policy", ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"])
async def test_each_policy_with_a_pin_and_a_password(plant, policy, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("PASSWORD", "correct horse")
    plant.add(tag=policy, value=3)
    given = {"security": policy, "user": "sensor", "password_env": "PASSWORD", "folder": plant.peer.folder}
    async with linked(
        plant.url, [policy], server_fingerprint=digest(plant, hashes.SHA256()), **given
    ) as seen:
        await until(lambda: seen.values(policy) == [3])
        (session,) = [session for session in plant.sessions() if session["user"] == "sensor"]
        assert session["encrypted"]
        assert session["policy"].replace("_", "").endswith(policy)
        assert seen.link.status().certificate_expiry > time.time()
    assert "correct horse" not in caplog.text


async def test_a_wrong_pin_shows_both_fingerprints(plant):
    result = await look(plant, server_fingerprint="ab" * 32, **SECURE)
    assert not result.connected
    assert "ab" * 32 in result.reason
    assert digest(plant, hashes.SHA256()) in result.reason
    assert (await look(plant, server_fingerprint=digest(plant, hashes.SHA1()).upper(), **SECURE)).connected


async def test_a_trust_folder_that_is_missing_empty_wrong_and_right(plant, tmp_path):
    trusted = tmp_path / "trusted"
    with pytest.raises(UserError, match="is not a folder"):
        await look(plant, trust=str(trusted), **SECURE)
    trusted.mkdir()
    assert "holds no certificate" in (await look(plant, trust=str(trusted), **SECURE)).reason
    shutil.copy(plant.peer.folder / "pki" / "client.der", trusted)
    assert "neither it nor its issuer" in (await look(plant, trust=str(trusted), **SECURE)).reason
    shutil.copy(plant.certificate, trusted)
    assert (await look(plant, trust=str(trusted), **SECURE)).connected


async def test_refusals_by_the_server_are_explained(plant, tmp_path, monkeypatch):
    monkeypatch.setenv("PASSWORD", "wrong")
    result = await look(plant, trust_any_server=True, user="sensor", password_env="PASSWORD", **SECURE)
    assert "refused the log-in" in result.reason
    plant.accept_clients(accept=False)
    result = await look(plant, tmp_path, trust_any_server=True, **SECURE)
    plant.accept_clients(accept=True)
    assert "refused our certificate" in result.reason
    assert "client.der" in result.reason


def test_our_certificate_is_made_once_and_never_replaced(tmp_path, monkeypatch):
    paths = tmp_path / "own.der", tmp_path / "own.key"
    first = load_identity("here", *paths, "client")
    assert first.certificate.not_valid_after_utc > datetime.now(UTC) + timedelta(days=9 * 365)
    monkeypatch.setattr("socket.gethostname", lambda: "another-container")
    again = load_identity("here", *paths, "client")
    assert (again.certificate, again.uri) == (first.certificate, first.uri)
    paths[1].write_text("damaged")
    with pytest.raises(UserError, match="must be a certificate and its RSA key"):
        load_identity("here", *paths, "client")
    paths[1].unlink()
    with pytest.raises(UserError, match="Supply both"):
        load_identity("here", *paths, "client")
    assert paths[0].read_bytes() == der(first.certificate)


def issue(name, issuer=None, *, authority=False, days=5):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    issuer_name, signer = (issuer[0].subject, issuer[1]) if issuer else (subject, key)
    builder = x509.CertificateBuilder(
        issuer_name,
        subject,
        key.public_key(),
        x509.random_serial_number(),
        now - timedelta(9),
        now + timedelta(days),
    )
    return builder.add_extension(x509.BasicConstraints(authority, None), True).sign(
        signer, hashes.SHA256()
    ), key


def test_trust_through_an_authority_with_expiry_and_revocation(tmp_path):
    authority, plain = issue("plant", authority=True), issue("historian")
    (tmp_path / "authority.der").write_bytes(der(authority[0]))
    (tmp_path / "plain.der").write_bytes(der(plain[0]))
    (tmp_path / "notes.pem").write_text("no certificate")
    server, _ = issue("dcs", authority)
    assert why_untrusted(server, tmp_path) == why_untrusted(plain[0], tmp_path) == ""
    assert "valid only" in why_untrusted(issue("old", authority, days=-1)[0], tmp_path)
    assert "neither" in why_untrusted(issue("dcs", issue("plant", authority=True))[0], tmp_path)
    assert "neither" in why_untrusted(issue("dcs", plain)[0], tmp_path)

    now = datetime.now(UTC)
    entry = x509.RevokedCertificateBuilder(server.serial_number, now).build()
    revoked = x509.CertificateRevocationListBuilder(
        authority[0].subject, now, now + timedelta(1), [], [entry]
    )
    signed = revoked.sign(authority[1], hashes.SHA256())
    (tmp_path / "plant.crl").write_bytes(signed.public_bytes(serialization.Encoding.DER))
    assert why_untrusted(server, tmp_path) == "it has been revoked"
