"""A whole tuning, from the files to the new configuration and its score."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from estimators.tuning import consistency
from service.commissioning import tune as tuning
from service.commissioning import tune_report as report
from service.commissioning.choices import choose, require_std
from service.commissioning.contest import Contest
from service.commissioning.dead_times import delays_among
from service.commissioning.error_sources import assumptions
from service.commissioning.runs import RunFiles, read_runs
from service.config.loading import Configuration
from service.config.plan import SensorPlan
from service.offline.lab_times import misplaced_lab


class TuneOptions(NamedTuple):
    """The options of `polysense tune` with these names."""

    fit: Sequence[str]
    keep: Sequence[str]
    lab_only: bool
    hold_out: bool
    frames: int


def tune_sensor(
    configuration: Configuration,
    plan: SensorPlan,
    runs: Sequence[RunFiles],
    options: TuneOptions,
    out: Path,
    say: Callable[[Iterable[str]], object],
    on_progress: Callable[[float], None],
    save: Callable[[str], object],
) -> Contest | None:
    """Fits the sensor, and gives the scores on the held-out data, or None if all the data were fitted.

    `say` is given the report as it grows. `save` is given the tuned configuration's text before the scoring
    begins, with its relative paths starting from the folder of `out`.
    """
    fit, keep, lab_only, hold_out, frames = options
    delays, others = delays_among(plan, fit)
    constants, noises = choose(plan, others, keep, bool(delays))
    require_std(plan, noises)
    excerpts = read_runs(plan, runs, configuration.settings.files, frames)
    parts = tuning.split(plan, excerpts, hold_out)
    for excerpt in excerpts:
        say([*excerpt.notes, str(excerpt)])
        # The fit would hide such an error in a large lab noise.
        if misplaced := misplaced_lab(plan, excerpt.frames, excerpt.lab):
            say([f"Warning: {misplaced}"])
    say([parts.description, *assumptions(plan)])
    say(report.diagnosis(*tuning.diagnose(plan, parts, lab_only)))
    found = tuning.fit_with_delays(
        plan,
        delays,
        lambda each: tuning.split(each, excerpts, hold_out),
        lambda each, own: tuning.fit_settings(each, own, constants, noises, on_progress, lab_only),
        lab_only,
    )
    text, tuned = tuning.tuned_configuration(configuration, plan, found, out)
    fitted = tuning.split(tuned, excerpts, hold_out).fitted
    say(report.findings(plan, found, noises, consistency(tuned.setup, plan.method, fitted)[0]))
    say(report.dead_times(plan, tuned, delays))
    save(text)
    if not parts.scored:
        return None
    checks = (tuning.held_out_consistency(each, parts) for each in (plan, tuned))
    contest = tuning.held_out_contest(configuration, plan, tuned, parts)
    say(report.held_out(contest, *checks))
    return contest
