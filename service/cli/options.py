"""Arguments that several commands take, and the progress bar."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import Progress

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML configuration.")]
Data = Annotated[list[Path], typer.Argument(metavar="DATA...", help="Recorded plant data.")]
Lab = Annotated[Path | None, typer.Option(metavar="FILE", help="Recorded lab results.")]
SensorName = Annotated[str | None, typer.Option(metavar="NAME", help="Which sensor, if there are several.")]
Speed = Annotated[float | None, typer.Option(metavar="N", help="Plant seconds per second.")]


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the share done."""
    with Progress(console=Console(stderr=True)) as progress:
        task = progress.add_task(label, total=1.0)
        yield lambda share: progress.update(task, completed=share)
        progress.update(task, completed=1.0)
