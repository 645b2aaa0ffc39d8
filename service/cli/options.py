"""Arguments that several commands take, and how they print."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML configuration.")]
Data = Annotated[list[Path], typer.Argument(metavar="DATA...", help="Recorded plant data.")]
Lab = Annotated[Path | None, typer.Option(metavar="FILE", help="Recorded lab results.")]
SensorName = Annotated[str | None, typer.Option(metavar="NAME", help="Which sensor, if there are several.")]
RunsData = Annotated[
    list[Path] | None, typer.Argument(metavar="DATA...", help="Recorded plant data: the files of one run.")
]
Labs = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="Recorded lab results. Given once for each DATA, each is a run."),
]
Separate = Annotated[bool, typer.Option("--separate", help="Each DATA is a run of its own.")]
Runs = Annotated[Path | None, typer.Option(metavar="FILE", help="A TOML list of runs, in place of DATA.")]
FRAMES = typer.Option(
    metavar="N", min=10, max=200_000, help="The most frames to use, from the start of each run."
)
Frames = Annotated[int, FRAMES]
StoreFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The store, whatever store.path and --only would choose.")
]
OnlyAsServed = Annotated[
    list[str] | None, typer.Option(metavar="SENSOR", help="The same as that instance of `serve` has.")
]
Speed = Annotated[float | None, typer.Option(metavar="N", help="Plant seconds per second.")]


def say(lines: Iterable[str]) -> None:
    for line in lines:
        typer.echo(line)
