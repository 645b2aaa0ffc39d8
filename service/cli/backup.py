"""`polysense backup`."""

from pathlib import Path
from typing import Annotated

import typer

from service.cli.options import Config, OnlyAsServed, StoreFile
from service.cli.stores import chosen_store


def backup(
    config: Config,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The new file to write.")],
    only: OnlyAsServed = None,
    store: StoreFile = None,
) -> None:
    """Copy the store as of this moment, and check the copy. The service may be running."""
    from service.store.backup import back_up, last_written

    chosen = chosen_store(config, only, store)
    back_up(chosen.file, file)
    typer.echo(f"Backed up {chosen.file} to {file} ({file.stat().st_size / 1e6:.1f} MB).")
    for other in chosen.related:
        if last_written(other) > last_written(chosen.file):
            typer.echo(f"Warning: {other} is newer, and was not backed up. Name it with --store.", err=True)
