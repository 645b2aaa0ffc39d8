"""`polysense simulate`."""

import asyncio
import dataclasses
import logging
import tempfile
from datetime import UTC, datetime, timedelta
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
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="With --from: a configuration that says how to read it."),
    ] = None,
    wait: Annotated[
        bool | None,
        typer.Option(help="Hold the first row until a client subscribes to the clock. Default: with --from."),
    ] = None,
    clock_file: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Keep the plant's time here, so that a restart never sets it back."
        ),
    ] = None,
) -> None:
    """Stand in for a plant, as an OPC UA server or as files. Without a name, list the scenarios."""
    import simulator

    if clock_file and (data or out):
        raise UserError("--clock-file goes with a scenario that is served. Leave out --from and --out.")
    if data:
        if scenario or out or seed is not None:
            raise UserError("--from plays a recorded run as it is. Leave out the scenario, --out and --seed.")
        recording = _recorded(data, lab, config)
        run_until_stopped(_play(recording, listen, 1.0 if speed is None else speed, wait is not False))
    elif lab:
        raise UserError("--lab goes with --from. A scenario has a laboratory of its own.")
    elif config:
        raise UserError("--config goes with --from. Give a scenario's file with no option before it.")
    elif not scenario:
        if out:
            raise UserError("--out needs a scenario. `polysense simulate` lists them.")
        listed = simulator.list_scenarios()
        for name, description in listed.items():
            typer.echo(f"{name:{max(map(len, listed))}}  {description}")
    elif out:
        loaded = simulator.load_scenario(scenario)
        _spare_users_files(out, simulator.sensor_config(loaded))
        out.mkdir(parents=True, exist_ok=True)
        # Written aside first, as a run that is cut short would pass for a whole one.
        with tempfile.TemporaryDirectory(dir=out, prefix=".simulate-") as scratch:
            simulator.write_run(loaded, Path(scratch), seed)
            for file in sorted(Path(scratch).iterdir()):
                file.replace(out / file.name)
        typer.echo(f"Wrote plant.csv, lab.csv, truth.csv and config.toml to {out}")
    else:
        loaded = simulator.load_scenario(scenario)
        speed = loaded.speed if speed is None else speed
        recording = simulator.record(loaded, seed)
        if clock_file:
            recording = dataclasses.replace(recording, start=_resumed(clock_file))
        run_until_stopped(_play(recording, listen, speed, bool(wait), clock_file))


def _spare_users_files(out: Path, new_config: str) -> None:
    """An earlier simulation can be made again. A plant's export or an edited configuration cannot."""
    config = out / "config.toml"
    if config.exists() and config.read_text(encoding="utf-8", errors="replace") != new_config:
        raise UserError(
            f"{config} exists, and is not what this scenario would write. Move it, or choose another --out."
        )
    for name in "plant.csv", "lab.csv":
        if (out / name).exists() and not (out / "truth.csv").exists():
            raise UserError(f"{out / name} exists, and was not simulated. Move it, or choose another --out.")


def _resumed(clock_file: Path) -> datetime:
    start = datetime.now(UTC)
    try:
        if clock_file.exists():
            start = max(start, datetime.fromisoformat(clock_file.read_text(encoding="utf-8").strip()))
        _save_clock(clock_file, start)
    except (OSError, TypeError, ValueError) as error:
        raise UserError(f"--clock-file {clock_file} cannot be used: {error}. Name a new file.") from error
    return start.replace(microsecond=0)


def _save_clock(clock_file: Path, time: datetime) -> None:
    aside = clock_file.with_name(f"{clock_file.name}.new")
    aside.write_text(time.isoformat(), encoding="utf-8")
    aside.replace(clock_file)


def _recorded(path: Path, lab: Path | None, config: Path | None) -> "Recording":
    from service.config.files import FileSettings
    from service.config.loading import load_configuration
    from service.sources.files import open_data, read_lab
    from service.times import as_datetime
    from simulator import Recording

    files = load_configuration(config).settings.files if config else FileSettings()
    try:
        data = open_data([path], None, files)
        results = read_lab(lab, None, files, data.elapsed, zoned=data.zoned).rows if lab else []
    except UserError as error:
        if config or "[files]" not in str(error):
            raise
        raise UserError(f"{error} Give the configuration that has this table with --config.") from error
    for note in data.notes():
        log.info("%s", note)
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


async def _play(
    recording: "Recording", listen: str, speed: float, wait: bool, clock_file: Path | None = None
) -> None:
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
            playing = asyncio.create_task(plant.play())
            try:
                while clock_file and recording.start and not playing.done():
                    await asyncio.wait([playing], timeout=1)
                    _save_clock(clock_file, recording.start + timedelta(seconds=plant.time))
                await playing
            finally:
                playing.cancel()
            log.info("The run has ended. Its last values stay on show until you press Ctrl-C.")
            await asyncio.Event().wait()
    except OSError as error:
        raise UserError(
            f"cannot listen on {listen}: {error.strerror}. "
            "Stop the program that has this port, or use --listen."
        ) from error
