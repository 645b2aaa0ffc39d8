"""Puts the routes together, and turns refusals into sentences."""

import json
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError

from service.live.site import Site
from service.outputs import metrics
from service.outputs.rest import alarms, distribution, estimates, lab
from service.outputs.rest.common import Problem
from service.store import Conflict


def create_app(site: Site) -> FastAPI:
    app = FastAPI(title="polysense", version=version("polysense"), redoc_url=None)
    app.state.site = site
    refusals: dict[int | str, dict[str, Any]] = {404: {"model": Problem}, 422: {"model": Problem}}
    for router in estimates.router, distribution.router, lab.router, alarms.router:
        app.include_router(router, responses=refusals)
    app.include_router(metrics.create_router(site))

    @app.get("/healthz", tags=["health"])
    async def alive() -> dict[str, str]:
        return {"status": "alive"}

    @app.get("/readyz", tags=["health"], responses={503: {"model": Problem}})
    async def ready() -> dict[str, str]:
        """200 once every sensor has an estimate."""
        if waiting := [name for name, runner in site.runners.items() if not runner.current]:
            raise HTTPException(503, f"no estimate yet from: {', '.join(waiting)}")
        return {"status": "ready"}

    @app.exception_handler(Conflict)
    async def conflict(_: Request, error: Conflict) -> Response:
        return problem(409, str(error))

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        # FastAPI's own handler repeats the input, and fails if that is NaN.
        return problem(422, " ".join(map(_explain, error.errors()[:10])))

    return app


def problem(status: int, detail: str) -> Response:
    return Response(json.dumps({"detail": detail}), status, media_type="application/json")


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
