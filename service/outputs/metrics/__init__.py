"""Prometheus metrics, built from the site as it stands at each scrape."""

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, ProcessCollector, generate_latest

from service.live.site import Site
from service.outputs.metrics.collector import SiteCollector
from service.outputs.metrics.exposition import Exposition

__all__ = ["create_router"]


def create_router(site: Site) -> APIRouter:
    """Call it before the site starts, so that the counters miss nothing."""
    router, process = APIRouter(tags=["health"]), CollectorRegistry()
    collector, exposition = SiteCollector(site), Exposition()
    ProcessCollector(registry=process)

    @router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    def metrics() -> Response:
        text = exposition.write(collector.samples(), collector.by_sensor())
        return Response(text.encode() + generate_latest(process), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return router
