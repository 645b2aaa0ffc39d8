"""Notices lab results whose times are whole hours out, as when a file is in another time zone.

The sensor is run once more without the lab, since estimates that a result has corrected would agree with it
at any time. If the results rise and fall with those estimates far better when they are moved, they are
misplaced. A plant that stays steady cannot show it.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from estimators import Frame
from estimators.setup import Errors
from estimators.values import Array
from service.config.loading import with_estimator
from service.config.plan import SensorPlan
from service.sensing.entries import LabResult
from service.sensing.sensor import Sensor

_HOUR = 3600.0
_SHIFTS = sorted(range(-14, 15), key=abs)  # in hours; of two that fit alike, the smaller is named
_FEWEST_RESULTS, _MOST_RESULTS, _MOST_FRAMES = 8, 100, 50_000
# The moved results must leave at most this share of the scatter, and gain this much log-likelihood.
_SHARE_LEFT, _LEAST_GAIN = 0.7, 8.0


def misplaced_lab(
    plan: SensorPlan, entries: Iterable[Frame | LabResult], lab: Sequence[LabResult]
) -> str | None:
    """A warning, if the results fit another hour much better than their own."""
    frames = (entry for entry in entries if isinstance(entry, Frame))
    first, reach = next(frames), max(_SHIFTS) * _HOUR
    results = sorted((r for r in lab if r.sampled_at >= first.time - reach), key=lambda r: r.sampled_at)
    results = results[:_MOST_RESULTS]
    if len(results) < _FEWEST_RESULTS:
        return None
    needed = itertools.takewhile(lambda frame: frame.time <= results[-1].sampled_at + reach, frames)
    times, estimates, ages = _without_lab(plan, [first, *itertools.islice(needed, _MOST_FRAMES)])
    stated = np.array([result.sampled_at for result in results])
    gains = {hours: 0.0 for hours in _SHIFTS[1:] if not _same_stage(stated, hours, times, ages)}
    for assay, curve in estimates.items():
        usable = [result for result in results if assay in result.values and assay not in result.below]
        sampled_at = np.array([result.sampled_at for result in usable])
        values = np.array([result.values[assay] for result in usable])
        errors = {
            hours: values - np.interp(sampled_at + hours * _HOUR, times, curve, math.nan, math.nan)
            for hours in _SHIFTS
        }
        for hours in gains:
            gains[hours] += _gain(values, errors[0], errors[hours])
    hours = max(gains, key=gains.__getitem__, default=0)
    if gains.get(hours, 0) < _LEAST_GAIN:
        return None
    return (
        f"The lab's results fit the plant's data much better if they were sampled {abs(hours)} h "
        f"{'later' if hours > 0 else 'earlier'} than stated. Check both files' time zones, and that the lab "
        "gives the time of sampling and not of analysis."
    )


def without_alarms(plan: SensorPlan) -> SensorPlan:
    alarms = plan.settings.alarms.model_copy(update={"enabled": False})
    return replace(plan, settings=plan.settings.model_copy(update={"alarms": alarms}))


def _without_lab(plan: SensorPlan, frames: Sequence[Frame]) -> tuple[Array, dict[str, Array], Array]:
    """The frames' times, each assay's estimate from the online readings alone, and the age of the batch."""
    # Only the shape of the curves matters here, and the sources of error would make them slow to get.
    plan = without_alarms(with_estimator(plan, "ukf"))
    sensor = Sensor(replace(plan, setup=replace(plan.setup, errors=Errors())))
    names = [quantity.name for quantity in sensor.quantities]
    columns = [names.index(plan.assayed_as(assay)) for assay in plan.assays]
    values = np.full((len(frames), len(columns)), math.nan)
    ages = np.full(len(frames), math.nan)
    for at, frame in enumerate(frames):
        if row := sensor.handle(frame).published:
            values[at] = row.estimate.value[columns]
            ages[at] = math.nan if row.batch is None else frame.time - row.batch
    return np.array([frame.time for frame in frames]), dict(zip(plan.assays, values.T, strict=True)), ages


def _same_stage(sampled_at: Array, hours: int, times: Array, ages: Array) -> bool:
    """Whether the move takes samples to the same age of another batch, which may fit better by chance."""
    stated, moved = (np.interp(sampled_at + h * _HOUR, times, ages, math.nan, math.nan) for h in (0, hours))
    apart = np.abs(moved - stated)
    return bool((apart < _HOUR / 2).sum() > (apart >= _HOUR / 2).sum())


def _gain(values: Array, as_stated: Array, moved: Array) -> float:
    """The log-likelihood that one assay gains by the move. A loss counts too: a wrong clock moves them all.

    The errors `moved` must beat both those `as_stated` and having no estimate at all. Without the second, a
    wrong model would gain by any shift that takes its own swings out of sight.
    """
    known = np.isfinite(moved)
    if (count := int(known.sum())) < _FEWEST_RESULTS:
        return 0.0
    share = _scatter(moved[known]) / _scatter(values[known])
    if (both := known & np.isfinite(as_stated)).sum() >= _FEWEST_RESULTS / 2:
        against_stated = _scatter(moved[both]) / _scatter(as_stated[both])
        if against_stated > 1:
            return -int(both.sum() - 2) * math.log(against_stated)
        share = max(share, against_stated)
    return -(count - 2) * math.log(share) if share <= _SHARE_LEFT else 0.0


def _scatter(errors: Array) -> float:
    """From one result to the next, which leaves out the slow errors of a model that has no lab.

    The largest step is left out, so that one wild result, or a night without samples, cannot decide.
    """
    return math.hypot(*np.sort(np.abs(np.diff(errors)))[:-1]) or 1e-150
