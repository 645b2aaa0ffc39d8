"""`polysense replay`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from service.cli.options import Config, Data, SensorName, say
from service.cli.writing import staging_folder
from service.errors import UserError
from service.progress import progress_bar

_RESULTS = "estimates.csv", "revised.csv", "alarms.csv", "summary.json", "report.html"
_SMOOTHED = "smoothed.csv"


def replay(
    config: Config,
    data: Data,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the results.")],
    lab: Annotated[list[Path] | None, typer.Option(metavar="FILE", help="Recorded lab results.")] = None,
    sensor: SensorName = None,
    estimator: Annotated[str | None, typer.Option(metavar="NAME", help="Try another estimator.")] = None,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Also write smoothed.csv, which uses later data too.")
    ] = False,
) -> None:
    """Run a sensor over recorded data, exactly as it would have run live."""
    from service.config.loading import load_configuration, with_estimator
    from service.live.event_log import log_start
    from service.offline import replay as offline
    from service.offline.recorded import RecordedRun

    # As a plain option, it would keep the last file and drop the others without a word.
    lab = lab or []
    lab_file = offline.one_lab_file(lab)
    configuration = load_configuration(config)
    plan = with_estimator(configuration.one(sensor), estimator)
    log_start(plan)
    run = RecordedRun(plan, data, lab_file, configuration.settings.files)
    results, was_smoothed = [*_RESULTS, *[_SMOOTHED] * smooth], _was_smoothed(out)
    _refuse_overwriting(out, results, [*data, *lab])
    with (
        staging_folder(out, [_SMOOTHED] * (was_smoothed and not smooth)) as scratch,
        progress_bar("Replaying") as on_progress,
    ):
        summary = offline.replay(run, scratch, on_progress, smooth).summary
    say(summary["notes"])
    say(offline.findings_in_words(summary))
    say(f"Warning: {warning}" for warning in summary["warnings"])
    say([f"Wrote {', '.join(results)} to {out}"])


def _refuse_overwriting(out: Path, results: Sequence[str], inputs: Sequence[Path]) -> None:
    """Only an earlier replay's results may be replaced: not an input, or a DCS's own alarms.csv."""
    existing = [out / name for name in results if (out / name).exists()]
    for file in existing:
        if file.resolve() in {path.resolve() for path in inputs}:
            raise UserError(f"the result {file.name} would overwrite an input file. Choose another --out.")
    summary = out / "summary.json"
    if existing and not (summary.is_file() and b'"lab_scores"' in summary.read_bytes()):
        raise UserError(f"{existing[0]} exists, and is not from a replay. Move it, or choose another --out.")


def _was_smoothed(out: Path) -> bool:
    return (summary := out / "summary.json").is_file() and b'"smoothed": true' in summary.read_bytes()
