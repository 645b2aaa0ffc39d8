"""Prometheus metrics, built from the site as it stands at each scrape."""

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, ProcessCollector, generate_latest

from service.live.site import Site
from service.outputs.metrics.collector import SiteCollector

__all__ = ["create_router"]


def create_router(site: Site) -> APIRouter:
    """Call it before the site starts, so that the counters miss nothing."""
    router, registry = APIRouter(tags=["health"]), CollectorRegistry()
    registry.register(SiteCollector(site))
    ProcessCollector(registry=registry)

    @router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    def metrics() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return router
