"""Fits a `delay` by trying whole intervals. A likelihood has many peaks in a dead time, so slopes mislead."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from estimators import Setup
from estimators.estimator import Z_95
from estimators.tuning import Run
from estimators.tuning.innovations import Passes
from plant_models.errors import suggest
from service.config.plan import SensorPlan
from service.errors import UserError

_SUFFIX = ".delay"
# A dead time is sought up to this share of a run, at first at this many values.
_SHARE_OF_RUN, _FIRST_TRIES = 0.1, 12


def delays_among(plan: SensorPlan, fit: Sequence[str]) -> tuple[list[str], list[str]]:
    """Of the values of --fit: the variables whose delay is asked for, and all the rest."""
    choices = [part.strip() for each in fit for part in each.split(",") if part.strip()]
    names = [*dict.fromkeys(each.removesuffix(_SUFFIX) for each in choices if each.endswith(_SUFFIX))]
    for name in names:
        if name not in (known := [*plan.inputs, *plan.measurements]):
            raise UserError(
                f'--fit: "{name}" is no input or measurement that is read. {suggest(name, known)}'
            )
    return names, [each for each in choices if not each.endswith(_SUFFIX)]


def with_delays(plan: SensorPlan, delays: Mapping[str, float]) -> SensorPlan:
    return replace(plan, setup=replace(plan.setup, delays={**plan.setup.delays, **delays}))


def fit_delays(
    plan: SensorPlan, names: Sequence[str], runs_of: Callable[[Setup], Sequence[Run]], lab_only: bool
) -> dict[str, float]:
    """In seconds, fitted one after another. A given delay that fits about as well as the best stays."""
    for name in names:
        plan = with_delays(plan, {name: _best(plan, name, runs_of, lab_only)})
    return {name: plan.setup.delays[name] for name in names}


def _best(plan: SensorPlan, name: str, runs_of: Callable[[Setup], Sequence[Run]], lab_only: bool) -> float:
    interval, given = plan.settings.interval, plan.setup.delays.get(name, 0.0)

    @functools.cache
    def cost(delay: float) -> tuple[float, int]:
        """The mean cost of a reading, and their number. A longer delay leaves an analyser fewer."""
        setup = with_delays(plan, {name: delay}).setup
        found = Passes(setup, plan.method, runs_of(setup), lab_only)(setup)
        count = int(found.used.sum())
        return found.cost(found.used) / count if count else math.inf, count

    length = max(run.frames[-1].time - run.frames[0].time for run in runs_of(plan.setup))
    most = max(
        1, int(min(plan.settings.longest_delay(name), max(_SHARE_OF_RUN * length, 2 * given)) / interval)
    )
    # In intervals: a geometric series, then bisection on both sides of the best.
    tried = {0, *(round(most ** (k / _FIRST_TRIES)) for k in range(_FIRST_TRIES + 1))}
    while True:
        order = sorted(tried)
        at = min(range(len(order)), key=lambda i: cost(order[i] * interval))
        halves = {(order[at] + other) // 2 for other in order[max(at - 1, 0) : at + 2]}
        if halves <= tried:
            break
        tried |= halves
    best = round(order[at] * interval, 6)
    (least, count), as_given = cost(order[at] * interval), cost(given)[0]
    return best if (as_given - least) * count > Z_95**2 / 2 else given
