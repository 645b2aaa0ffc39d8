"""The `[http]` table."""

import ipaddress
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from plant_models.tables import Table


def split_address(listen: str) -> tuple[str, int]:
    host, _, port = listen.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and int(port) < 2**16) or "/" in host:
        raise ValueError(f'"{listen}" is not an address. Write a host and a port: "127.0.0.1:8000".')
    return host.strip("[]"), int(port)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _address(listen: str) -> str:
    split_address(listen)
    return listen


def _host_name(name: str) -> str:
    if not name or any(mark in name for mark in ":/* "):
        raise ValueError(f'"{name}" is not a host name. Write the name alone: "softsensor.example.com".')
    return name.lower()


class HttpSettings(Table):
    """The REST interface, the metrics and the operator's page."""

    listen: Annotated[str, AfterValidator(_address)] = "127.0.0.1:8000"
    """The host and port to serve on. Beyond loopback it needs a token, or `allow_no_token`."""
    token_env: str | None = None
    """The environment variable that holds the bearer token for reading and writing."""
    token_file: str | None = None
    """The file that holds that token."""
    read_token_env: str | None = None
    """The environment variable that holds a second token, which can only read."""
    read_token_file: str | None = None
    """The file that holds that token."""
    allow_no_token: bool = False
    """Serve beyond loopback to clients with no token: they can read, and write too unless a token is set."""
    hosts: list[Annotated[str, AfterValidator(_host_name)]] = Field(default_factory=list)
    """The host names that clients with no token may use, besides "localhost" and IP addresses."""
    max_requests_per_second: int = Field(500, ge=1, le=1_000_000)
    """The average for one client address. A burst may be ten times as many."""
    certificate: str | None = None
    """A PEM file with our TLS certificate and its chain. With it, only HTTPS is served."""
    private_key: str | None = None
    """The PEM file with that certificate's key, unencrypted. Default: the certificate's file."""

    @property
    def loopback(self) -> bool:
        return is_loopback(split_address(self.listen)[0])

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        reads = self._given("read_token_env", "read_token_file")
        if not (self.loopback or self.allow_no_token or reads or self._given("token_env", "token_file")):
            raise ValueError(
                f'anyone who can reach "{self.listen}" could enter lab results. Add token_env = '
                '"POLYSENSE_TOKEN" and set that variable, or accept the risk with allow_no_token = true.'
            )
        if self.allow_no_token and reads:
            raise ValueError("with allow_no_token anyone can read, so a read token guards nothing. Keep one.")
        if self.private_key and not self.certificate:
            raise ValueError('private_key has no certificate to go with. Add certificate = "cert.pem".')
        return self
