"""`polysense backup`."""

from pathlib import Path
from typing import Annotated

import typer

from service.cli.options import Config, StoreFile


def backup(
    config: Config,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The new file to write.")],
    only: Annotated[
        list[str] | None, typer.Option(metavar="SENSOR", help="The same as that instance of `serve` has.")
    ] = None,
    store: StoreFile = None,
) -> None:
    """Copy the store as of this moment, and check the copy. The service may be running."""
    from plant_models.errors import suggest
    from plant_models.tables import read_toml, validate
    from service.config.loading import Settings
    from service.config.places import placed
    from service.errors import UserError
    from service.store.backup import back_up, last_written

    # The models are not loaded: a half-edited one must not stop the nightly backup.
    with placed(str(config)):
        settings = validate(Settings, read_toml(config))
    for name in only or ():
        if name not in settings.sensors:
            raise UserError(f'{config} has no sensor "{name}". {suggest(name, settings.sensors)}')
    chosen = only or list(settings.sensors)
    store = store or settings.store.file(config.parent, chosen, settings.sensors)
    back_up(store, file)
    typer.echo(f"Backed up {store} to {file} ({file.stat().st_size / 1e6:.1f} MB).")
    for other in settings.store.files_of(config.parent, chosen):
        if last_written(other) > last_written(store):
            typer.echo(f"Warning: {other} is newer, and was not backed up. Name it with --store.", err=True)
