"""`polysense replay`."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from service.cli.options import Config, Data, Lab, SensorName, progress_bar
from service.errors import UserError


def replay(
    config: Config,
    data: Data,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the results.")],
    lab: Lab = None,
    sensor: SensorName = None,
    estimator: Annotated[str | None, typer.Option(metavar="NAME", help="Try another estimator.")] = None,
) -> None:
    """Run a sensor over recorded data, exactly as it would have run live."""
    from service.config.loading import load_configuration, with_estimator
    from service.live.narration import introduce
    from service.offline import replay as offline
    from service.offline.recorded import RecordedRun

    configuration = load_configuration(config)
    plan = with_estimator(configuration.one(sensor), estimator)
    introduce(plan)
    run = RecordedRun(plan, data, lab, configuration.settings.files)
    out.mkdir(parents=True, exist_ok=True)
    # Written aside first, so that a run that fails leaves earlier results as they were.
    with tempfile.TemporaryDirectory(dir=out, prefix=".replay-") as scratch:
        with progress_bar("Replaying") as on_progress:
            summary = offline.replay(run, Path(scratch), on_progress)
        if not summary["frames"]:
            awaited = ["a batch that is running"] * bool(plan.batch)
            awaited += [f"a usable value of {name}" for name in sorted(plan.setup.sources)]
            raise UserError(f"the sensor never started: it needs {' and '.join(awaited)}. Check the data.")
        results = sorted(Path(scratch).iterdir())
        inputs = {path.resolve() for path in (*data, *filter(None, [lab]))}
        if clash := next((file.name for file in results if (out / file.name).resolve() in inputs), None):
            raise UserError(f"the result {clash} would overwrite an input file. Choose another --out.")
        for file in results:
            file.replace(out / file.name)
    for note in summary["notes"]:
        typer.echo(note)
    for title in "quality", "lab", "alarms":
        counts = ", ".join(f"{count} {name}" for name, count in summary[title].items())
        typer.echo(f"{title.capitalize()}: {counts or 'none'}")
    typer.echo(f"Wrote {', '.join(file.name for file in results)} to {out}")
