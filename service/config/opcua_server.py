"""The `[opcua_server]` table."""

from typing import Literal, Self
from urllib.parse import urlparse

from pydantic import Field, model_validator

from plant_models.tables import Table
from service.config.http import is_loopback
from service.config.plants import Policy, Url


class OpcUaUser(Table):
    """A user who may read from our OPC UA server."""

    password_env: str | None = None
    """The environment variable that holds the password."""
    password_file: str | None = None
    """The file that holds the password."""
    write: bool = False
    """Whether this user may acknowledge alarms."""

    @model_validator(mode="after")
    def _has_password(self) -> Self:
        if bool(self.password_env) == bool(self.password_file):
            raise ValueError("set one of `password_env` and `password_file`.")
        return self


class OpcUaServerSettings(Table):
    """Our own OPC UA server. It runs only if this table is present."""

    listen: Url = "opc.tcp://127.0.0.1:4841"
    """The address to bind."""
    advertise: Url | None = None
    """The address by which clients reach us, where it differs, as in a container."""
    security: list[Literal["None", Policy]] = Field(default=["None"], min_length=1)
    """The policies on offer: "None" alone, or any of the others."""
    trust: str | None = None
    """A folder of trusted client or authority certificates, and revocation lists."""
    trust_any_client: bool = False
    """Do not check client certificates. Also needed to offer "None" beyond loopback."""
    certificate: str = "pki/server.der"
    """Our certificate. The first secure start creates it and its key, if both are absent."""
    private_key: str = "pki/server.key"
    """The key of our certificate."""
    users: dict[str, OpcUaUser] = Field(default_factory=dict)
    """Users by name. Once there is one, anonymous clients are refused."""

    @property
    def secure(self) -> bool:
        return "None" not in self.security

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.secure:
            if bool(self.trust) == self.trust_any_client:
                raise ValueError(
                    'a secure server must know which clients to admit. Set either trust = "pki/clients" '
                    "or `trust_any_client = true`."
                )
        elif set(self.security) != {"None"}:
            raise ValueError('"None" beside other policies would let any client bypass them. Remove it.')
        elif self.users or self.trust:
            raise ValueError('`users` and `trust` need encryption. Add security = ["Basic256Sha256"].')
        elif not (self.trust_any_client or is_loopback(urlparse(self.listen).hostname or "")):
            raise ValueError(
                f'anyone who can reach "{self.listen}" could read the estimates. Add security = '
                '["Basic256Sha256"] and `trust`, or accept that with `trust_any_client = true`.'
            )
        return self
