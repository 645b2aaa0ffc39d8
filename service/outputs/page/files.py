"""Routes for the page's files and for /docs. They hold no plant data, so they need no token."""

import functools
import gzip
import hashlib
from pathlib import PurePath

from fastapi import APIRouter, HTTPException, Request, Response

from service.outputs.page.assets import NAMES, read_asset

router = APIRouter(include_in_schema=False)

# Not from `mimetypes`, which on Windows takes .js for whatever the registry says.
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
# Plotly and Swagger UI write styles into the document. Scripts come only from our files.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
)


@functools.cache
def _packed(name: str) -> tuple[bytes, str]:
    content = read_asset(name)
    return gzip.compress(content, 4), f'W/"{hashlib.sha256(content).hexdigest()[:20]}"'


@router.get("/static/{name}")
def static(name: str, request: Request) -> Response:
    if name not in NAMES or not (media_type := _TYPES.get(PurePath(name).suffix)):
        raise HTTPException(404, "there is no such file.")
    packed, tag = _packed(name)
    headers = {
        "Content-Security-Policy": _POLICY,
        "Cache-Control": "no-cache",
        "ETag": tag,
        "Vary": "Accept-Encoding",
    }
    if request.headers.get("if-none-match") == tag:
        return Response(status_code=304, headers=headers)
    if "gzip" in request.headers.get("accept-encoding", ""):
        return Response(packed, headers=headers | {"Content-Encoding": "gzip"}, media_type=media_type)
    return Response(read_asset(name), headers=headers, media_type=media_type)


@router.get("/")
def page(request: Request) -> Response:
    return static("index.html", request)


@router.get("/docs")
def docs(request: Request) -> Response:
    return static("docs.html", request)


@router.get("/favicon.ico")
def icon(request: Request) -> Response:
    return static("icon.svg", request)
