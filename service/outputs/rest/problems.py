"""Turns refusals into sentences."""

import json
from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from service.store import Conflict, StoreError


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    # Escaped to ASCII, because the detail may quote text that UTF-8 cannot encode.
    return Response(json.dumps({"detail": detail}), status, headers, media_type="application/json")


def explain_refusals(app: FastAPI) -> None:
    @app.exception_handler(HTTPException)
    async def refused(_: Request, error: HTTPException) -> Response:
        return problem(error.status_code, error.detail, error.headers)

    @app.exception_handler(Conflict)
    async def conflict(_: Request, error: Conflict) -> Response:
        return problem(409, str(error))

    @app.exception_handler(StoreError)
    async def unavailable(request: Request, error: StoreError) -> Response:
        outcome = "" if request.method == "GET" else " This request is not confirmed; send it again later."
        return problem(503, f"{error}{outcome}", {"Retry-After": "10"})

    @app.exception_handler(ClientDisconnect)
    async def gone(*_: object) -> Response:
        return problem(400, "the body was cut short.")

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        # FastAPI's own handler repeats the input, and fails if that is NaN.
        return problem(422, " ".join(map(_explain, error.errors()[:10])))


def _explain(error: dict[str, Any]) -> str:
    place = ".".join(str(part)[:64] for part in error["loc"][1:]) or "the body"
    match error["type"]:
        case "json_invalid":
            return f"the body is not valid JSON, at character {place}."
        case "value_error":
            return f"{place}: {error['ctx']['error']}"
        case "missing":
            return f"{place}: this is required. Add it."
        case "extra_forbidden":
            return f"{place}: there is no such field. Remove it; /docs lists the fields."
        case "model_attributes_type":
            return f"{place}: send a JSON object, with Content-Type: application/json."
    return f"{place}: found {error['input']!r:.60}. {error['msg'].replace('Input should', 'It should')}."
