"""The `[http]` table."""

from typing import Annotated

from pydantic import AfterValidator

from plant_models.tables import Table


def split_address(listen: str) -> tuple[str, int]:
    host, _, port = listen.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and int(port) < 2**16) or "/" in host:
        raise ValueError(f'"{listen}" is not an address. Write a host and a port: "127.0.0.1:8000".')
    return host.strip("[]"), int(port)


def _address(listen: str) -> str:
    split_address(listen)
    return listen


class HttpSettings(Table):
    """The REST interface, the metrics and the operator's page."""

    listen: Annotated[str, AfterValidator(_address)] = "127.0.0.1:8000"
    """The host and port to serve on."""
