"""The route for the page's forecasts, in the units on display."""

import numpy as np
from fastapi import APIRouter, Response

from service.outputs.page import charts
from service.outputs.rest.common import TheRunner, TheSite, json_response
from service.outputs.rest.forecast import WhatIf, outlook_for
from service.thinning import HIGH, LOW, VALUE, Series

router = APIRouter(prefix="/page", include_in_schema=False)


@router.post("/sensors/{name}/forecast")
async def forecast(runner: TheRunner, site: TheSite, asked: WhatIf) -> Response:
    _, outlook = await outlook_for(site, runner, asked, on_display=True)
    times = np.array([each.time for each in outlook.estimates])
    numbers = np.array([(each.value, each.low, each.high) for each in outlook.estimates])
    series = charts.on_display(
        runner.plan, runner.quantities, Series(times, np.zeros(len(times), int), numbers)
    )
    content = {
        **charts.lines(series, runner.quantities, value=VALUE, low=LOW, high=HIGH),
        "prospects": [
            {"variable": each.variable, "kind": each.kind, "text": each.text, **each.crossing._asdict()}
            for each in outlook.prospects
        ],
        "sampling": [each._asdict() for each in outlook.sampling],
        "failure": outlook.failure,
    }
    return json_response(content)
