"""`polysense simulate`."""

import asyncio
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli.options import Lab, Speed
from service.cli.stopping import run_until_stopped
from service.errors import UserError

if TYPE_CHECKING:
    from simulator import Recording

log = logging.getLogger(__name__)


def simulate(
    scenario: Annotated[str | None, typer.Argument(help="A built-in name, or a .toml file.")] = None,
    listen: Annotated[str, typer.Option(metavar="URL", help="Where to serve.")] = "opc.tcp://127.0.0.1:4840",
    speed: Speed = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Of the noise. Default: the scenario's.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write files and serve nothing.")] = None,
    data: Annotated[
        Path | None, typer.Option("--from", metavar="DATA", help="Play a recorded run, a tag per column.")
    ] = None,
    lab: Lab = None,
    wait: Annotated[
        bool | None,
        typer.Option(help="Hold the first row until a client subscribes to the clock. Default: with --from."),
    ] = None,
) -> None:
    """Stand in for a plant, as an OPC UA server or as files. Without a name, list the scenarios."""
    import simulator

    if data:
        if scenario or out or seed is not None:
            raise UserError("--from plays a recorded run as it is. Leave out the scenario, --out and --seed.")
        recording = _recorded(data, lab)
        run_until_stopped(_play(recording, listen, 1.0 if speed is None else speed, wait is not False))
    elif lab:
        raise UserError("--lab goes with --from. A scenario has a laboratory of its own.")
    elif not scenario:
        if out:
            raise UserError("--out needs a scenario. `polysense simulate` lists them.")
        listed = simulator.list_scenarios()
        for name, description in listed.items():
            typer.echo(f"{name:{max(map(len, listed))}}  {description}")
    elif out:
        simulator.write_run(simulator.load_scenario(scenario), out, seed)
        typer.echo(f"Wrote plant.csv, lab.csv, truth.csv and config.toml to {out}")
    else:
        loaded = simulator.load_scenario(scenario)
        speed = loaded.speed if speed is None else speed
        run_until_stopped(_play(simulator.record(loaded, seed), listen, speed, bool(wait)))


def _recorded(path: Path, lab: Path | None) -> "Recording":
    from service.config.files import FileSettings
    from service.sources.files import open_data, read_lab
    from service.times import as_datetime
    from simulator import Recording

    data = open_data([path], None, FileSettings())
    results = read_lab(lab, None, FileSettings(), data.elapsed, zoned=data.zoned).rows if lab else []
    if not (first := next(data.rows(), None)):
        raise UserError(f"{path} has no rows. Check that this is the right file.")
    zero = first[0]
    return Recording(
        tags=dict.fromkeys(data.names, ""),
        lab_tags={f"LAB.{assay}": "" for result in results for assay in result.values},
        # An empty cell is not written, so its tag keeps its value, as on a plant.
        rows=((time - zero, values) for time, values in data.rows()),
        lab=[
            (r.sampled_at - zero, r.reported_at - zero, {f"LAB.{name}": x for name, x in r.values.items()})
            for r in results
        ],
        start=None if data.elapsed else as_datetime(zero),
    )


async def _play(recording: "Recording", listen: str, speed: float, wait: bool) -> None:
    from simulator import PlantServer
    from simulator.scenario import CLOCK_TAG, NAMESPACE

    try:
        async with PlantServer(recording, listen, speed, wait_for_subscriber=wait) as plant:
            log.info("Serving on %s at %g times real time", plant.url, speed)
            tags = ", ".join([CLOCK_TAG, *recording.tags, *recording.lab_tags])
            log.info("Tags, each as nsu=%s;s=NAME: %s", NAMESPACE, tags)
            if wait:
                log.info(
                    'The run begins when a client subscribes to clock = "nsu=%s;s=%s"', NAMESPACE, CLOCK_TAG
                )
            await plant.play()
            log.info("The run has ended. Its last values stay on show until you press Ctrl-C.")
            await asyncio.Event().wait()
    except OSError as error:
        raise UserError(
            f"cannot listen on {listen}: {error.strerror}. "
            "Stop the program that has this port, or use --listen."
        ) from error
