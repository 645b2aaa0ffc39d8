"""Fits a sensor's settings to some of the data, and scores them on the rest."""

import itertools
import math
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from estimators import Setup, StepError
from estimators.assays import LabSample
from estimators.delays import at_their_own_times
from estimators.tuning import Consistency, Constant, Fit, Noise, Run, consistency, fit, with_lab
from service.commissioning.choices import config_changes
from service.commissioning.contest import Contest
from service.commissioning.dead_times import fit_delays, with_delays
from service.commissioning.rewriting import moved_paths, rewritten
from service.commissioning.runs import Excerpt
from service.config.loading import Configuration, configure
from service.config.plan import SensorPlan
from service.errors import UserError
from service.times import written_span

BEFORE, TUNED = "as it was", "tuned"

_SHARE_FITTED = 0.75
_FEWEST_READINGS = 5


@dataclass(frozen=True)
class Split:
    """What is fitted, and what is scored: the `scored` runs from the time `after`."""

    fitted: list[Run]
    scored: Sequence[Excerpt]
    after: float
    description: str


def split(plan: SensorPlan, runs: Sequence[Excerpt], hold_out: bool) -> Split:
    """Holds out the last of several runs, or the last quarter of a single one."""
    if not hold_out:
        words = "All the data are fitted, so none are left to score on."
        return Split([_run(plan, run) for run in runs], [], -math.inf, words)
    *fitted, last = runs
    if fitted:
        words = f"The last run, {last.files.name}, is not fitted but kept to score on."
        return Split([_run(plan, run) for run in fitted], [last], -math.inf, words)
    until = last.frames[int(_SHARE_FITTED * (len(last.frames) - 1))].time
    words = (
        f"What follows {last.data.format_time(until)}, the last quarter, is not fitted but kept to score on."
    )
    return Split([_run(plan, last, until)], [last], until, words)


def _run(plan: SensorPlan, run: Excerpt, until: float = math.inf) -> Run:
    samples = [LabSample(result.id, result.sampled_at, result.values, result.below) for result in run.lab]
    frames = [frame for frame in run.frames if frame.time <= until]
    return with_lab(plan.setup, at_their_own_times(plan.setup, frames, plan.settings.interval), samples)


def diagnose(plan: SensorPlan, parts: Split, lab_only: bool) -> tuple[list[Consistency], int]:
    """The consistency before any fit, and the failed frames. Raises UserError if readings are too few."""
    checks, failures = consistency(plan.setup, plan.method, parts.fitted)
    readings = sum(check.readings for check in checks if check.channel.lab or not lab_only)
    if readings < _FEWEST_READINGS:
        cause = (
            f"The filter failed on {failures:,} frames: run `polysense check`, and check the units."
            if failures
            else "Give more data, and the lab's results with --lab."
        )
        kind = "lab results" if lab_only else "readings"
        raise UserError(f"there are too few usable {kind} to fit anything to: {readings}. {cause}")
    return checks, failures


def fit_settings(
    plan: SensorPlan,
    parts: Split,
    constants: Sequence[Constant],
    noises: Sequence[Noise],
    on_progress: Callable[[float], None] = lambda share: None,
    lab_only: bool = False,
) -> Fit:
    try:
        return fit(plan.setup, plan.method, parts.fitted, constants, noises, on_progress, lab_only)
    except StepError as error:
        raise UserError(f"{error}. Run `polysense check`, and look at a replay's report.") from error


def fit_with_delays(
    plan: SensorPlan,
    names: Sequence[str],
    parts_of: Callable[[SensorPlan], Split],
    fit_of: Callable[[SensorPlan, Split], Fit],
    lab_only: bool,
) -> Fit:
    """Fits the named delays, then the other settings, and both again if the delays then change.

    An error in either distorts the fit of the other. `parts_of` splits the data under a plan's delays.
    """

    def runs_of(setup: Setup) -> Sequence[Run]:
        return parts_of(replace(plan, setup=setup)).fitted

    def fit_under(delays: Mapping[str, float]) -> Fit:
        delayed = with_delays(plan, delays)
        return fit_of(delayed, parts_of(delayed))

    first = fit_delays(plan, names, runs_of, lab_only)
    found = fit_under(first)
    second = fit_delays(replace(plan, setup=found.setup), names, runs_of, lab_only)
    return found if second == first else fit_under(second)


def tuned_configuration(
    configuration: Configuration, plan: SensorPlan, found: Fit, out: Path
) -> tuple[str, SensorPlan]:
    """The text to save at `out`, and the sensor that it gives: what is scored is what is saved."""
    changes = moved_paths(configuration, out.parent)
    for knob in itertools.compress(found.knobs, ~found.undetermined):
        for key, value in config_changes(plan, knob, found.setup).items():
            changes["sensors", plan.name, *key] = value
    for name, delay in found.setup.delays.items():
        if delay != plan.setup.delays.get(name, 0):
            table = "inputs" if name in plan.inputs else "measurements"
            changes["sensors", plan.name, table, name, "delay"] = written_span(delay)
    text = rewritten(configuration.text, changes)
    return text, configure(tomllib.loads(text), out, configuration.models).sensors[plan.name]


def held_out_contest(
    configuration: Configuration, plan: SensorPlan, tuned: SensorPlan, parts: Split
) -> Contest:
    """The old and the tuned sensor. The model alone gets the tuned constants, as the harder baseline."""
    contest = Contest(tuned, parts.scored, configuration.settings.files, parts.after)
    contest.enter(BEFORE, plan)
    contest.enter(TUNED, tuned)
    return contest


def held_out_consistency(plan: SensorPlan, parts: Split) -> list[Consistency]:
    return consistency(plan.setup, plan.method, [_run(plan, run) for run in parts.scored], parts.after)[0]
