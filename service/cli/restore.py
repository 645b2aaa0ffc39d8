"""`polysense restore`."""

from pathlib import Path
from typing import Annotated

import typer

from service.cli.options import Config, OnlyAsServed, StoreFile
from service.cli.stores import chosen_store


def restore(
    config: Config,
    backup: Annotated[Path, typer.Argument(metavar="BACKUP", help="A file that `polysense backup` wrote.")],
    only: OnlyAsServed = None,
    store: StoreFile = None,
) -> None:
    """Check a backup and put it in the store's place. The old store is kept. Stop the service first."""
    from service.store.backup import last_written, restore_backup

    chosen = chosen_store(config, only, store)
    # Asked first, since the restored file is then the newest.
    newer = [other for other in chosen.related if last_written(other) > last_written(chosen.file)]
    restored = restore_backup(backup, chosen.file)
    typer.echo(f"Restored {chosen.file} from {backup}.")
    if restored.old_store:
        typer.echo(f"The old store is kept in {restored.old_store}. Delete it once all is well.")
    typer.echo("Start the service, and enter again the lab results that came over REST since the backup.")
    if restored.sensors and restored.sensors.isdisjoint(chosen.sensors):
        typer.echo(
            f"Warning: the backup holds {', '.join(sorted(restored.sensors))}, and none of "
            f"{', '.join(chosen.sensors)}. Check that it is the right one.",
            err=True,
        )
    for other in newer:
        typer.echo(f"Warning: {other} was used later, and was not restored. Name it with --store.", err=True)
