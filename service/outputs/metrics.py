"""Prometheus metrics, built from the site as it stands at each scrape."""

import math
from collections.abc import Iterator

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, Metric, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from service.live.site import Site


class SiteCollector(Collector):
    def __init__(self, site: Site) -> None:
        self._site = site

    def collect(self) -> Iterator[Metric]:
        labels = ["sensor", "variable", "unit"]
        values = GaugeMetricFamily("polysense_estimate", "The latest estimate.", labels=labels)
        stds = GaugeMetricFamily("polysense_estimate_std", "Its standard deviation.", labels=labels)
        for name, runner in self._site.runners.items():
            if row := self._site.current(name):
                for quantity, value, std in zip(runner.quantities, *row.estimate[1:3], strict=True):
                    if math.isfinite(value):
                        values.add_metric([name, quantity.name, quantity.unit], value)
                        stds.add_metric([name, quantity.name, quantity.unit], std)
        links = GaugeMetricFamily("polysense_plant_connected", "1 while the link is up.", labels=["plant"])
        for name, feed in self._site.feeds.items():
            links.add_metric([name], feed.link.connected)
        yield from (values, stds, links)


def create_router(site: Site) -> APIRouter:
    router, registry = APIRouter(tags=["health"]), CollectorRegistry()
    registry.register(SiteCollector(site))

    @router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    def metrics() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return router
