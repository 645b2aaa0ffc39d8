"""What `tune` says: before the fit, of the fit, and of the data that it did not see."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from estimators.tuning import Consistency, Constant, Fit, Noise
from service.commissioning.choices import formatted, label, unit
from service.commissioning.contest import Contest
from service.commissioning.ranking import caveats, deciding_criterion, relative_errors, score_tables
from service.commissioning.text import counted, listed, number, table
from service.commissioning.tune import BEFORE, TUNED
from service.config.plan import SensorPlan
from service.times import span

_ALIKE = 0.9  # two fitted settings that are more correlated than this cannot be told apart
_WORSE = 1.05
_ROUGH = "rough, but the old value does not fit"


def _name(check: Consistency) -> str:
    return f"{check.channel.name} (lab)" if check.channel.lab else check.channel.name


def diagnosis(checks: Sequence[Consistency], failures: int) -> Iterator[str]:
    yield from ("", "Before tuning, prediction errors against the size that the settings expect:")
    rows = [["", "readings", "size", "correlation", ""]]
    rows += [
        [_name(c), f"{c.readings:,}", number(c.ratio, 2), f"{c.correlation:.2f}", _verdict(c)] for c in checks
    ]
    yield from table(rows)
    if failures:
        yield f"Warning: with these settings the filter failed on {counted(failures, 'frame')}."


def _verdict(check: Consistency) -> str:
    parts = []
    if not check.ratio:
        return "the readings match the model exactly, as no instrument does"
    if check.misjudged:
        way, factor = ("small", check.ratio) if check.ratio > 1 else ("large", 1 / check.ratio)
        parts.append(f"noise settings too {way}, about {number(factor, 2)} times")
    if check.correlated and check.correlation > 0 and check.misjudged and check.ratio < 1:
        # More drift would make the settings larger still.
        parts.append("the errors persist: if they still do after tuning, --fit a constant")
    elif check.correlated and check.correlation > 0:
        parts.append("follows too slowly: more drift is needed, or a better model")
    elif check.correlated:
        parts.append("follows the noise: less drift is needed")
    return "; ".join(parts) or "consistent"


def findings(
    plan: SensorPlan, found: Fit, asked: Sequence[Noise], after: Sequence[Consistency]
) -> Iterator[str]:
    rows = [["", "was", "tuned", "95 % interval", "unit", ""]]
    notes = [_note(plan, found, i) for i in range(len(found.knobs))]
    for knob, *values, note in zip(found.knobs, found.values, found.low, found.high, notes, strict=True):
        was, tuned, low, high = (formatted(plan, knob, x) for x in (knob.value(plan.setup, 0), *values))
        rows.append(
            [label(plan, knob), was, tuned, f"{low} to {high}", unit(plan, knob) * ("%" not in was), note]
        )
    yield from ("", f"Fitted in {found.passes} passes of the filter:", *table(rows))
    if idle := [label(plan, noise) for noise in asked if noise not in (*found.knobs, *found.smoothed)]:
        yield f"Left as they were, since no reading depends on them: {listed(idle)}."
    for noise in found.smoothed:
        yield (
            f"Left {label(plan, noise)} as it was: these readings are smoothed, so their scatter says "
            "nothing of their error. Set it from what you know of the instrument."
        )
    if found.undetermined.any():
        yield 'What is "not determined" stays as it was. Set it from what you know of the plant.'
    if lasting := [
        knob.name
        for knob in itertools.compress(found.knobs, ~found.undetermined)
        if isinstance(knob, Constant) and knob.is_lasting(plan.setup)
    ]:
        yield f"The uncertainty that remains is written as the `accuracy` of {listed(lasting)}."
    for i, j in zip(*np.nonzero(np.triu(np.abs(found.correlation), 1) > _ALIKE), strict=True):
        if max(found.data_share[i], found.data_share[j]) > 0.2:
            pair = listed(label(plan, found.knobs[each]) for each in (i, j))
            yield (
                f"Warning: these data cannot tell {pair} apart (correlation {found.correlation[i, j]:.2f}). "
                "Fix one, or add a run under other conditions."
            )
    for channel, count in zip(plan.setup.channels, found.outliers, strict=True):
        if count:
            kind = "lab result" if channel.lab else "reading"
            yield f"Left out {counted(count, kind)} of {channel.name}, over 5 standard deviations off."
    if patterned := [_name(check) for check in after if check.correlated]:
        yield (
            f"Warning: the errors of {listed(patterned)} still follow a pattern, so the model lacks "
            "something and the intervals above are too narrow."
        )
    if not found.converged:
        yield "Warning: the fit had not come to rest. Tune the new file again, or fit fewer constants."


def _note(plan: SensorPlan, found: Fit, i: int) -> str:
    knob = found.knobs[i]
    if found.undetermined[i]:
        return "not determined"
    if not isinstance(knob, Constant):
        return _ROUGH if found.vague[i] else ""
    bounds = plan.model.parameters[knob.name].bounds
    if any(math.isclose(found.values[i], bound, rel_tol=1e-6, abs_tol=1e-300) for bound in bounds):
        return "at the model's bound"
    if found.vague[i]:
        return _ROUGH
    moved = abs(found.values[i] - knob.given(plan.setup))
    if knob.relative:
        moved = abs(math.log(found.values[i] / knob.given(plan.setup)))
    return "far outside its prior" if knob.std and moved > 3 * knob.std else ""


def held_out(contest: Contest, before: Sequence[Consistency], after: Sequence[Consistency]) -> Iterator[str]:
    yield from ("", "On the data that were not fitted", "--------------------------------")
    if not (criterion := deciding_criterion(contest)) and not after:
        yield "They have no reading to score on."
        return
    sizes = {_name(check): check.ratio for check in before}
    rows = [["", "readings", BEFORE, TUNED, ""]]
    for check in after:
        was = sizes.get(_name(check))
        rows.append(
            [_name(check), f"{check.readings:,}", number(was, 2), number(check.ratio, 2), _verdict(check)]
        )
    yield from ("Prediction errors against the size that the settings expect (1 is right):", *table(rows))
    yield from score_tables(contest)
    if criterion and (shares := relative_errors(contest, criterion))[TUNED] > _WORSE * shares[BEFORE]:
        yield "Warning: the tuned settings do worse here than the old ones. Fit fewer settings, or more data."
    yield from caveats(contest, TUNED)


def dead_times(plan: SensorPlan, tuned: SensorPlan, names: Sequence[str]) -> Iterator[str]:
    for name in names:
        given, found = (each.setup.delays.get(name, 0.0) for each in (plan, tuned))
        if found == given:
            yield f"The delay of {name} stays {span(given)}: no other fits clearly better."
        else:
            yield f"The delay of {name} is {span(found)}, to the nearest interval. It was {span(given)}."
