"""`polysense replay`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from service.cli.options import Config, Data, Lab, SensorName, progress_bar, say
from service.errors import UserError

# Fewer lab results than this within the 95 % interval are not bad luck.
_POOR_COVERAGE = 0.75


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
    say(summary["notes"])
    say(_findings(summary))
    if plan.assays and not lab:
        typer.echo("Warning: there was no --lab, so no lab result corrected or checked these estimates.")
    elif lab and not summary["lab"].keys() & {"applied", "suspect"}:
        typer.echo(f"Warning: no result in {lab} was used. Check its dates, time zone and max_lab_delay.")
    typer.echo(f"Wrote {', '.join(file.name for file in results)} to {out}")


def _findings(summary: dict[str, Any]) -> Iterator[str]:
    def counts(title: str) -> str:
        listed = ", ".join(f"{count} {name}" for name, count in summary[title].items())
        return f"{title.capitalize()}: {listed or 'none'}"

    yield counts("quality")
    for reason, frames in summary["reasons"].items():
        yield f"  {frames} of {summary['frames']} frames: {reason}"
    yield counts("lab")
    for assay, score in summary["lab_scores"].items():
        line = (
            f"  {assay}: RMSE {score['rmse']:.3g}, {100 * score['within_95']:.0f} % within the 95 % interval"
        )
        if score["ratio"] is not None:
            line += f", {score['ratio']:.2g} times the error of holding the last result"
        yield line
        if score["within_95"] < _POOR_COVERAGE:
            yield (
                f"Warning: the intervals of {assay} miss the lab's results too often. "
                "Check the units and the lab's time zone, then run `polysense tune`."
            )
    yield counts("alarms")
    for name, check in summary["innovations"].items():
        if check["verdict"] not in ("consistent", "too_few"):
            yield f"Readings of {name}: {check['advice']}"
