"""`polysense browse`: the tags of an OPC UA server, in the form that a configuration takes."""

import asyncio
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from service.commissioning.text import counted, printable
from service.errors import UserError

if TYPE_CHECKING:
    from service.config.plants import PlantSettings
    from service.sources.opcua.connector import Connector


def browse(
    url: Annotated[str, typer.Argument(help='The server, such as "opc.tcp://127.0.0.1:4840".')],
    match: Annotated[str, typer.Option(help="Only tags whose path or id contains this text.")] = "",
    under: Annotated[str | None, typer.Option(help="Start at this node id, not at Objects.")] = None,
    limit: Annotated[int, typer.Option(min=1, max=100_000, help="The most tags to list.")] = 500,
    config: Annotated[
        Path | None, typer.Option(help="Use the security and user of the plant with this URL in this file.")
    ] = None,
    endpoints: Annotated[
        bool, typer.Option("--endpoints", help="Show the server's security and certificate instead.")
    ] = False,
) -> None:
    """List the tags of an OPC UA server, with their types, units and values."""
    from service.config.plants import parse_tag

    place, settings = _plant(url, config)
    try:
        if under:
            parse_tag(under)
    except ValueError as error:
        raise UserError(f"--under: {error}") from None

    from service.sources.opcua.connector import Connector

    connector = Connector(place, settings, config.parent if config else Path())
    try:
        asyncio.run(_show_endpoints(connector) if endpoints else _show_tags(connector, under, match, limit))
    except BrokenPipeError:
        raise
    except Exception as error:  # whatever a server does, the user gets a sentence
        reason = connector.explain(error)
        hint = "" if config or "security" not in reason else " Set the plant up in a file, and pass --config."
        raise UserError(printable(f"{url}: {reason}.{hint}")) from error


def _plant(url: str, config: Path | None) -> tuple[str, "PlantSettings"]:
    """The plant's name for messages, and its settings: those in `config`, or else the defaults."""
    from plant_models.tables import SettingsError, read_toml, validate
    from service.config.plants import PlantSettings

    try:
        plain = validate(PlantSettings, {"url": url})
    except SettingsError as error:
        raise UserError(str(error).replace("url:", "URL:", 1)) from None
    if config is None:
        return "plant", plain
    try:
        # Only that one table is checked: the sensors are not written yet when their tags are looked up.
        plants = read_toml(config).get("plants")
        for name, table in plants.items() if isinstance(plants, dict) else ():
            if isinstance(table, dict) and table.get("url") == url:
                return f"plants.{name}", validate(PlantSettings, table, f"plants.{name}")
    except SettingsError as error:
        raise UserError(f"{config}: {error}") from None
    raise UserError(f'{config}: no plant has url = "{url}". Add a [plants.NAME] table that does.')


async def _show_tags(connector: "Connector", under: str | None, match: str, limit: int) -> None:
    from service.sources.opcua.inspection import find_tags

    async with connector.session() as session:
        tags, complete = await find_tags(session, under, match, limit)
    rows = [["Tag", "Type", "Unit", "Value", "Access", "Path"]]
    for tag, (path, info) in sorted(tags.items(), key=lambda item: item[1][0]):
        access = "r" + "w" * info.writable + "h" * info.history
        value = f"{info.text} ({info.fault})".strip() if info.fault and info.type != "String" else info.text
        rows.append([tag, info.type, info.unit, value, access, path])
    if tags:
        _show_table(rows)
    count = counted(len(tags), "tag")
    more = "The list is cut short: narrow it with --under or --match, or raise --limit."
    typer.echo(f"{count}. {'Access: r read, w write, h history.' if complete else more}", err=True)


async def _show_endpoints(connector: "Connector") -> None:
    from service.sources.opcua import certificates
    from service.sources.opcua.connector import security_name

    endpoints = await connector.endpoints()
    rows = [["Security", "Log-in"]]
    for endpoint in endpoints:
        tokens = dict.fromkeys(token.TokenType.name for token in endpoint.UserIdentityTokens or ())
        rows.append([security_name(endpoint), ", ".join(tokens)])
    _show_table(rows)
    for chain in dict.fromkeys(one.ServerCertificate for one in endpoints if one.ServerCertificate):
        certificate = certificates.leaf(chain)
        typer.echo()
        _show_table(
            [
                ["Certificate", certificate.subject.rfc4514_string()],
                ["Valid until", f"{certificate.not_valid_after_utc:%Y-%m-%d}"],
                ["SHA-256 fingerprint", certificates.fingerprint(certificate)],
                ["SHA-1 thumbprint", certificates.thumbprint(certificate)],
            ]
        )
        typer.echo("Compare one of these with the server's own display before you trust it.", err=True)


def _show_table(rows: list[list[str]]) -> None:
    """Never wraps or shortens a cell, since tags are copied from here."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [min(max(map(len, column)), 80) for column in zip(*rows, strict=True)]
    for row in rows:
        typer.echo("  ".join(map(str.ljust, row, widths)).rstrip())
