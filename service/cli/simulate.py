"""`polysense simulate`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from service.cli.options import Lab, Speed
from service.cli.stopping import run_until_stopped
from service.cli.writing import staging_folder
from service.errors import UserError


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
    if clock_file and (data or out):
        raise UserError("--clock-file goes with a scenario that is served. Leave out --from and --out.")
    if data and (scenario or out or seed is not None):
        raise UserError("--from plays a recorded run as it is. Leave out the scenario, --out and --seed.")
    if lab and not data:
        raise UserError("--lab goes with --from. A scenario has a laboratory of its own.")
    if config and not data:
        raise UserError("--config goes with --from. Give a scenario's file with no option before it.")
    if out and not scenario:
        raise UserError("--out needs a scenario. `polysense simulate` lists them.")

    if data:
        from service.cli.playing import play, recording_of

        recording = recording_of(data, lab, config)
        run_until_stopped(play(recording, listen, 1.0 if speed is None else speed, wait is not False))
    elif scenario and out:
        _write(scenario, seed, out)
    elif scenario:
        _serve(scenario, seed, listen, speed, bool(wait), clock_file)
    else:
        _list_scenarios()


def _list_scenarios() -> None:
    import simulator

    listed = simulator.list_scenarios()
    for name, description in listed.items():
        typer.echo(f"{name:{max(map(len, listed))}}  {description}")


def _serve(
    name: str, seed: int | None, listen: str, speed: float | None, wait: bool, clock_file: Path | None
) -> None:
    import simulator
    from service.cli.playing import play, resumed_time

    scenario = simulator.load_scenario(name)
    recording = simulator.record(scenario, seed)
    if clock_file:
        recording = dataclasses.replace(recording, start=resumed_time(clock_file))
    run_until_stopped(play(recording, listen, scenario.speed if speed is None else speed, wait, clock_file))


def _write(name: str, seed: int | None, out: Path) -> None:
    import simulator

    scenario = simulator.load_scenario(name)
    _refuse_overwriting(out, simulator.sensor_config(scenario))
    with staging_folder(out) as scratch:
        simulator.write_run(scenario, scratch, seed)
    typer.echo(f"Wrote plant.csv, lab.csv, truth.csv and config.toml to {out}")


def _refuse_overwriting(out: Path, new_config: str) -> None:
    """Only an earlier simulation may be replaced: not a plant's export, or an edited configuration."""
    from simulator.export import holds_a_simulation

    config = out / "config.toml"
    if config.exists() and config.read_text(encoding="utf-8", errors="replace") != new_config:
        raise UserError(
            f"{config} exists, and is not what this scenario would write. Move it, or choose another --out."
        )
    for name in "plant.csv", "lab.csv", "truth.csv":
        if (out / name).exists() and not holds_a_simulation(out):
            raise UserError(f"{out / name} exists, and was not simulated. Move it, or choose another --out.")
