"""Who may ask what. It is decided before a request reaches a route, or its body is read."""

import hashlib
import hmac
import ipaddress
import logging
import re
from pathlib import Path

from fastapi import HTTPException
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from service.config.http import HttpSettings, split_address
from service.config.secrets import read_secret
from service.errors import UserError
from service.outputs.rest.problems import problem

log = logging.getLogger(__name__)

# These hold no plant data. Every other path is guarded, including any that is added later.
_OPEN_PATHS = frozenset({"/", "/healthz", "/readyz", "/docs", "/openapi.json", "/favicon.ico"})
_FORECAST = re.compile(r"/(api/v1|page)/sensors/[^/]+/forecast")
_OPEN_FOLDER = "/static/"
_SHORTEST_GOOD_TOKEN = 16
_CHALLENGE = {"WWW-Authenticate": 'Bearer realm="polysense"'}


class Access:
    """Keeps only digests of the tokens, which also makes comparing them independent of their length."""

    def __init__(self, settings: HttpSettings, folder: Path) -> None:
        self._write = _token("http.token", settings.token_env, settings.token_file, folder)
        self._read = _token("http.read_token", settings.read_token_env, settings.read_token_file, folder)
        if self._write and self._write == self._read:
            raise UserError("http: the read token is the same as the token for writing. Make them differ.")
        self.has_tokens = bool(self._write or self._read)
        self._open_reads = settings.allow_no_token or not self.has_tokens
        self._hosts = {"localhost", split_address(settings.listen)[0].lower(), *settings.hosts}
        if self.has_tokens and not (settings.loopback or settings.certificate):
            log.warning("Tokens cross the network in the clear. Set http.certificate, or use a TLS proxy.")

    def admit(self, headers: Headers, writing: bool) -> str:
        """The credential that was shown, as the audit trail names it. Raises HTTPException."""
        scheme, _, token = headers.get("authorization", "").partition(" ")
        if self.has_tokens and scheme.lower() == "bearer":
            shown = _digest(token.strip())
            writes, reads = hmac.compare_digest(shown, self._write), hmac.compare_digest(shown, self._read)
            if not (writes or reads):
                raise HTTPException(401, "this token is not valid.", _CHALLENGE)
            if writing and not writes:
                raise HTTPException(403, "this token can only read. Use the token for writing.")
            return "write token" if writes else "read token"
        if not self._open_reads or (writing and self.has_tokens):
            raise HTTPException(401, 'this needs a token. Send "Authorization: Bearer TOKEN".', _CHALLENGE)
        # With no token, only these headers tell our own page from any other that the browser has open.
        self._check_host(headers.get("host", "localhost"))
        if writing and _from_another_origin(headers):
            raise HTTPException(403, "a page from another origin cannot change anything here.")
        return "no token"

    def _check_host(self, host: str) -> None:
        """Against DNS rebinding: a page can point its own name at our address, but cannot hide that name."""
        name = (host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]).lower()
        try:
            ipaddress.ip_address(name)
        except ValueError:
            if name not in self._hosts:
                detail = (
                    f'"{name[:100]}" is not a name of this service. If it should be, add it to http.hosts.'
                )
                raise HTTPException(403, detail) from None


class Guard:
    """Middleware that refuses a request, or else sets `request.state.credential` if its path is guarded."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope["type"] == "http":
            path, writing = scope["path"], scope["method"] not in ("GET", "HEAD", "OPTIONS")
            # A forecast is posted, but changes nothing.
            writing = writing and not (scope["method"] == "POST" and _FORECAST.fullmatch(path))
            if writing or not (path in _OPEN_PATHS or path.startswith(_OPEN_FOLDER)):
                try:
                    credential = self._access.admit(Headers(scope=scope), writing)
                    scope.setdefault("state", {})["credential"] = credential
                except HTTPException as refusal:
                    app = problem(refusal.status_code, refusal.detail, refusal.headers)
        await app(scope, receive, send)


def _from_another_origin(headers: Headers) -> bool:
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2].lower() != headers.get("host", "?").lower()


def _token(key: str, variable: str | None, file: str | None, folder: Path) -> bytes:
    if (token := read_secret(key, variable, file, folder)) is None:
        return b""
    token = token.strip()
    if not (token and token.isascii() and token.isprintable()):
        raise UserError(
            f"{key}: a header cannot carry this token. Use ASCII letters, digits and punctuation."
        )
    if len(token) < _SHORTEST_GOOD_TOKEN:
        log.warning(
            "%s is short enough to guess. Use %d random characters or more.", key, _SHORTEST_GOOD_TOKEN
        )
    return _digest(token)


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()
