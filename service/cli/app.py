"""The list of commands, and the one place where a user's mistake becomes a message and exit status 2."""

import logging
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from service.cli import backup, browse, check, compare, demo, init, replay, restore, serve, simulate, tune

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    demo.demo,
    init.init,
    check.check,
    replay.replay,
    tune.tune,
    compare.compare,
    browse.browse,
    serve.serve,
    backup.backup,
    restore.restore,
    simulate.simulate,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"polysense {version('polysense')}")
        raise typer.Exit


@app.callback()
def _common(
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Log more, OPC UA's own warnings included.")
    ] = False,
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """A real-time soft sensor for polymerization reactors."""
    logging.basicConfig(format="%(asctime)s %(levelname)-7s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    for package in "service", "simulator", "plant_models":
        logging.getLogger(package).setLevel(logging.DEBUG if verbose else logging.INFO)
    logging.getLogger("asyncua").setLevel(logging.WARNING if verbose else logging.CRITICAL)


def main() -> None:
    try:
        app(prog_name="polysense")
    except Exception as error:
        if not (message := _user_message(error)):
            raise
        typer.echo(f"Error: {message}", err=True)
        sys.exit(2)


def _user_message(error: Exception) -> str | None:
    """None if the error is not the user's, so that its traceback is shown."""
    from plant_models import ModelError
    from plant_models.tables import SettingsError
    from service.errors import UserError

    while isinstance(error, ExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}. Check the path and its permissions."
    return str(error) if isinstance(error, UserError | SettingsError | ModelError) else None
