"""The sources of error that a sensor assumes, and how much of its uncertainty each accounts for."""

from collections.abc import Iterator, Sequence

from estimators import Spread, StepError
from estimators.errors.budget import Share, error_budget
from estimators.observability import expected_belief
from estimators.values import Array
from plant_models.units import conversion
from service.commissioning.text import amount, listed, number, table
from service.config.plan import SensorPlan
from service.times import span

# Smaller shares of a variance are summed up as "the rest".
_SHOWN_SHARE = 0.03


def assumptions(plan: SensorPlan) -> Iterator[str]:
    """A row for each instrument, fixed parameter and assay, in the units of their entries."""
    settings, errors = plan.settings, plan.setup.errors
    rows = []
    for kind, entries, names in (
        ("input", settings.inputs, list(plan.model.inputs)),
        ("measurement", settings.measurements, list(plan.measurements)),
        ("parameter", settings.parameters, [n for n in plan.model.parameters if n in errors.accuracy]),
    ):
        for name in names:
            entry = entries.get(name)
            unit = entry.unit if entry else None
            terms = [f"accuracy {_spread(plan, name, errors.accuracy[name], unit)}"]
            terms[0] += " (default)" * (entry is None or entry.accuracy is None)
            if noise := errors.input_noise.get(name):
                terms.append(f"std {_spread(plan, name, noise, unit)}")
            rows.append([kind, name, ", ".join(terms)])
    for name, assay in settings.lab.items():
        seconds = errors.time_std[name]
        rows.append(
            [
                "lab",
                name,
                f"time_std {span(seconds) if seconds else 0}" + " (default)" * (assay.time_std is None),
            ]
        )
    if rows:
        yield from ("", "Errors that the sensor allows for, as standard deviations:", *table(rows))
    yield _learning(plan)


def _learning(plan: SensorPlan) -> str:
    if plan.settings.learn_noise:
        return (
            "Noise levels are learned from the configured ones on, and balances that drift may be in error."
        )
    return (
        "With learn_noise = false, noise levels stay as configured, and the balances have no lasting error."
    )


def _spread(plan: SensorPlan, name: str, spread: Spread, unit: str | None) -> str:
    if spread.percent or not spread.size:
        return number(spread.size) + " %" * spread.percent
    own = plan.model.variables[name].unit
    unit = own if unit is None else unit
    return amount(spread.size / abs(conversion(unit, own).factor), unit, 3)


def budgets(plan: SensorPlan, inputs: Array) -> Iterator[str]:
    """Of the assayed variables, else the outputs, else the states, after a trial with these inputs."""
    model = plan.model
    try:
        estimator, belief, frame = expected_belief(plan.setup, inputs, plan.settings.interval)
        estimate = estimator.report(belief, frame)
    except StepError as error:
        yield f"Warning: there is no error budget, because the filter failed in the trial: {error}."
        return
    stds = {
        each.name: std for each, std in zip(estimator.system.published, estimate.std.tolist(), strict=True)
    }
    rows, advice = [], {}
    for name in plan.assays or model.outputs or model.states:
        if not (shares := error_budget(estimator.system, belief, frame, name)):
            continue
        heading = [name, f"± {amount(stds[name], model.variables[name].unit, 2)}"]
        rows += [[*(["", ""] if i else heading), *cells] for i, cells in enumerate(_largest(shares))]
        instruments = [each for each in shares if each.kind in ("input", "measurement")]
        if instruments and instruments[0].share >= _SHOWN_SHARE:
            advice[name] = instruments[0].subject
    if not rows:
        return
    when = "just before the trial's last lab result" if plan.assays else "at the end of the trial"
    yield from ("", f"Error budget {when}, as shares of the variance:", *table(rows))
    if advice:
        yield f"Calibrate first: {listed(f'{first} for {name}' for name, first in advice.items())}."


def _largest(shares: Sequence[Share]) -> list[list[str]]:
    shown = [(each.share, each.label) for each in shares if each.share >= _SHOWN_SHARE]
    rest = 1 - sum(share for share, _ in shown)
    return [
        [f"{100 * share:3.0f} %", label]
        for share, label in [*shown, (rest, "the rest")]
        if round(100 * share)
    ]
