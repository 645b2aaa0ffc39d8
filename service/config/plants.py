"""The `[plants.NAME]` table, and the syntax of tags. Free of asyncua, which is slow to import."""

import base64
import re
import uuid
from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import unquote, urlparse

from pydantic import AfterValidator, Field, model_validator

from plant_models.tables import Duration, Span, Table
from service.config.files import TimeZone

_MAX_IDENTIFIER = 4096  # OPC 10000-3
_NODE_ID = re.compile(r"(?:ns=([0-9]{1,5});|nsu=(.+?);)?([isgb])=(.+)", re.DOTALL)

Policy = Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"]


class TagParts(NamedTuple):
    namespace: int | str
    identifier: int | str | uuid.UUID | bytes


def parse_tag(tag: str) -> TagParts:
    """The namespace (an index or a URI) and the identifier of a node id."""
    try:
        if match := _NODE_ID.fullmatch(tag):
            index, uri, kind, text = match.groups()
            if int(index or 0) < 2**16 and len(text) <= _MAX_IDENTIFIER:
                return TagParts(uri or int(index or 0), _identifier(kind, text))
    except ValueError:
        pass
    raise ValueError(
        f'"{tag[:200]}" is not an OPC UA node id. Write it like "nsu=urn:acme:dcs;s=R101.TI101.PV" or '
        '"ns=2;i=1001". `polysense browse URL` lists the tags of a server.'
    )


def _identifier(kind: str, text: str) -> int | str | uuid.UUID | bytes:
    if kind == "s":
        return text
    if kind == "g":
        return uuid.UUID(text)
    if kind == "b":
        return base64.b64decode(text, validate=True)
    if not (text.isascii() and text.isdigit() and int(text) < 2**32):
        raise ValueError(text)
    return int(text)


def element_tag(tag: str, index: int | None) -> str:
    """The name by which one element of an array is known to a source."""
    return tag if index is None else f"index={index};{tag}"


def split_element(tag: str) -> tuple[str, int | None]:
    """The reverse of `element_tag`."""
    index, _, node = tag.partition(";")
    return (node, int(index.removeprefix("index="))) if index.startswith("index=") else (tag, None)


def tag_identifier(tag: str) -> str:
    """The part after `s=` or `i=`."""
    match = _NODE_ID.fullmatch(tag)
    return match[4] if match else tag


def namespace_index(namespace: int | str, namespaces: list[str]) -> int | None:
    """Where a server keeps `namespace` today. A URI may have its semicolons escaped."""
    if isinstance(namespace, int):
        return namespace
    return next((namespaces.index(uri) for uri in (namespace, unquote(namespace)) if uri in namespaces), None)


def _tag(tag: str) -> str:
    parse_tag(tag)
    return tag


def _url(url: str) -> str:
    if "@" in url:  # not quoted, as it may hold a password
        raise ValueError("the address must not hold a user or password. Use `user` and `password_env`.")
    try:
        address = urlparse(url)
        if address.scheme == "opc.tcp" and address.hostname and address.port is not None:
            return url
    except ValueError:
        pass
    raise ValueError(f'"{url}" is not an OPC UA address. Write it like "opc.tcp://127.0.0.1:4840".')


def _fingerprint(text: str) -> str:
    digits = re.sub(r"[\s:]", "", text).lower()
    if not re.fullmatch(r"[0-9a-f]{40}|[0-9a-f]{64}", digits):
        raise ValueError(
            f'"{text}" is not a fingerprint. Write the 64 hexadecimal digits of the SHA-256 fingerprint, '
            "or the 40 of the thumbprint. `polysense browse URL --endpoints` shows both."
        )
    return digits


Tag = Annotated[str, AfterValidator(_tag)]
Url = Annotated[str, AfterValidator(_url)]


class PlantSettings(Table):
    """One OPC UA server that holds plant tags."""

    url: Url
    """The server's address, such as "opc.tcp://127.0.0.1:4840"."""
    partner_url: Url | None = None
    """The other server of a redundant pair, with the same tags and log-in."""
    clock: Tag | None = None
    """A tag that holds the plant's time, for simulators that do not keep to the wall clock."""
    latency: Span = 0.5
    """How long a frame waits for values that are still on their way."""
    timeout: Span = 5.0
    """How long the server may stay silent before the link is rebuilt; from 2 s to 10 min."""
    sampling: Span | None = None
    """How often the server samples each tag. Default: twice per interval and at least once a second;
    with `clock`, at every change."""
    timestamps: Literal["source", "server", "arrival"] = "source"
    """Which timestamp to use. If it is absent or implausible, the next in this list is used."""
    timezone: TimeZone | None = None
    """For controllers that stamp in local time and call it UTC: their zone, such as "Europe/Berlin"."""
    uncertain: Literal["missing", "use"] = "missing"
    """What becomes of a value whose OPC UA status is Uncertain."""
    min_service_level: int = Field(200, ge=0, le=255)
    """Estimates are uncertain while the server's ServiceLevel is below this. 0 ignores the level."""
    backfill: Duration = 12 * 3600.0
    """How much of a gap is filled from the server's history. "0 s" reads none."""
    security: Literal["None", Policy] = "None"
    """The security policy. All but "None" sign and encrypt."""
    security_mode: Literal["SignAndEncrypt", "Sign"] = "SignAndEncrypt"
    """With "Sign", messages cannot be forged, but can be read on the network."""
    server_fingerprint: Annotated[str, AfterValidator(_fingerprint)] | None = None
    """Accept only the server certificate with this SHA-256 fingerprint or SHA-1 thumbprint."""
    partner_fingerprint: Annotated[str, AfterValidator(_fingerprint)] | None = None
    """The same for the server at `partner_url`. Default: `server_fingerprint`."""
    trust: str | None = None
    """A folder of trusted server or authority certificates, and revocation lists."""
    trust_any_server: bool = False
    """Do not check who the server is. An impostor could then feed values and read the password."""
    certificate: str = "pki/client.der"
    """Our certificate. The first secure start creates it and its key, if both are absent."""
    private_key: str = "pki/client.key"
    """The key of our certificate."""
    user: str | None = None
    """The user name to log in with. Default: anonymous."""
    password_env: str | None = None
    """The environment variable that holds the user's password."""
    password_file: str | None = None
    """The file that holds the user's password."""
    user_certificate: str | None = None
    """A certificate to log in with, in place of `user`."""
    user_private_key: str | None = None
    """The key of that certificate."""

    @property
    def servers(self) -> list[Self]:
        """The settings of each server on its own."""
        partner = {
            "url": self.partner_url,
            "server_fingerprint": self.partner_fingerprint or self.server_fingerprint,
        }
        return [self, self.model_copy(update=partner)] if self.partner_url else [self]

    @model_validator(mode="after")
    def _extras_consistent(self) -> Self:
        if self.partner_url == self.url:
            raise ValueError(
                "`partner_url` is the same as `url`. Name the pair's other server, or remove it."
            )
        if self.partner_fingerprint and not (self.partner_url and self.server_fingerprint):
            raise ValueError(
                "`partner_fingerprint` goes with `partner_url` and `server_fingerprint`. Set both."
            )
        if self.security == "None" and (self.security_mode == "Sign" or self.user_certificate):
            raise ValueError('signing and `user_certificate` need a policy. Add security = "Basic256Sha256".')
        if bool(self.user_certificate) != bool(self.user_private_key):
            raise ValueError("`user_certificate` goes together with `user_private_key`. Set both.")
        if self.user_certificate and self.user:
            raise ValueError("the log-in is by `user` or by `user_certificate`. Remove one.")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 2 <= self.timeout <= 600:
            raise ValueError(f'a timeout of {self.timeout:g} s is out of range. Use "2 s" to "10 min".')
        checks = sum(map(bool, (self.server_fingerprint, self.trust, self.trust_any_server)))
        if self.security != "None" and checks != 1:
            raise ValueError(
                "a secure link must know which server to believe. Set exactly one of "
                "`server_fingerprint`, `trust` and `trust_any_server = true`."
            )
        if self.security == "None" and (self.server_fingerprint or self.trust):
            raise ValueError('a server cannot be verified without security. Add security = "Basic256Sha256".')
        if bool(self.user) != bool(self.password_env or self.password_file):
            raise ValueError("`user` goes together with `password_env` or `password_file`. Set both.")
        if self.user and self.security == "None" and not self.trust_any_server:
            raise ValueError(
                'without security the password may be read on the network. Add security = "Basic256Sha256", '
                "or accept the risk with `trust_any_server = true`."
            )
        return self


class WriteTarget(Table):
    """Where one estimate is written."""

    tag: Tag
    """The tag that takes the estimate."""
    std_tag: Tag | None = None
    """A tag for its standard deviation."""
    unit: str | None = None
    """The unit of both tags. Default: the model's."""
    probability_tag: Tag | None = None
    """A tag for the probability, 0 to 1, of being within its limits or target; -1 if it has none."""
    time_to_limit_tag: Tag | None = None
    """A tag for the likely seconds until it enters or leaves them; -1 if that is not expected."""

    @property
    def tags(self) -> list[str]:
        return [tag for tag in (self.tag, self.std_tag, self.probability_tag, self.time_to_limit_tag) if tag]


class WriteBack(Table):
    """Writes estimates to tags of the sensor's plant."""

    values: dict[str, WriteTarget]
    """The estimates to write, by variable name."""
    quality: Tag
    """The tag that takes the estimates' quality."""
    heartbeat: Tag
    """A tag that changes with every estimate."""
    timestamps: bool = False
    """Send the estimate's time and status with each value. Many servers refuse such writes."""

    @property
    def tags(self) -> list[str]:
        targets = [tag for target in self.values.values() for tag in target.tags]
        return [*targets, self.quality, self.heartbeat]

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if not self.values:
            raise ValueError('`values` is empty. Name an estimate: values.Mn = { tag = "ns=2;s=R101.Mn" }.')
        tags = self.tags
        if twice := next((tag for tag in tags if tags.count(tag) > 1), None):
            raise ValueError(f'the tag "{twice}" would be written twice. Give each value its own.')
        return self
