"""A contest's scores as ranked tables, and the remarks on them."""

import math
import statistics
from collections.abc import Iterator, Mapping

from service.commissioning.contest import BASELINES, HOLD, MODEL, REGRESSION, Contest, Criterion
from service.commissioning.text import amount, counted, listed, number, table

# The most telling comes first.
_TITLES: Mapping[Criterion, str] = {
    Criterion("truth"): "RMSE of the published estimates against the truth",
    Criterion("lab"): "RMSE against lab results, of the estimate that was on show when each sample was drawn",
    Criterion("online"): "RMSE of the prediction of each next online reading",
}
_BASELINE_NAMES = {
    HOLD: "Holding the last lab value",
    MODEL: "The model alone",
    REGRESSION: "A regression with a bias update",
}
_LAB_MEDIAN = Criterion("lab", median=True)
_FEW_RESULTS, _OUTLIERS_NAMED = 10, 3


def deciding_criterion(contest: Contest) -> Criterion | None:
    """The most telling one for which there are values. Where outliers dominate the lab's RMSE, its median."""
    first = next((criterion for criterion in _TITLES if contest.scores(criterion)), None)
    return _LAB_MEDIAN if first == Criterion("lab") and contest.dominant_outliers() else first


def relative_errors(contest: Contest, criterion: Criterion) -> dict[str, float]:
    """Each contestant's scores over the model alone's, as a geometric mean. Infinite if it lacks one."""
    # A ratio to no error at all would swamp the rest.
    scores, names = contest.scores(criterion), contest.inexact(criterion)
    return {
        contestant: statistics.geometric_mean(max(errors[n] / scores[MODEL][n], 1e-9) for n in names)
        if names and all(math.isfinite(errors[n]) for n in names)
        else math.inf
        for contestant, errors in scores.items()
    }


def ranking(contest: Contest, criterion: Criterion) -> list[str]:
    """The contestants, the best first."""
    shares = relative_errors(contest, criterion)
    return sorted(shares, key=shares.__getitem__)


def score_tables(contest: Contest) -> Iterator[str]:
    """A table for each criterion, and the start of a paragraph of remarks."""
    scored = [criterion for criterion in _TITLES if contest.scores(criterion)]
    for criterion in scored:
        rows = _rows(contest, criterion, timed=criterion == scored[0])
        yield from ("", f"{_TITLES[criterion]}, best first:", *table(rows))
        if criterion.reference == "lab":
            yield from _median_table(contest)
    for name, performance in contest.performances.items():
        if performance.restarts:
            yield f"Warning: {name} failed and was started afresh {counted(performance.restarts, 'time')}."
    yield ""
    if deciding_criterion(contest) == _LAB_MEDIAN:
        yield "The median errors decide the ranking."


def _median_table(contest: Contest) -> Iterator[str]:
    """Only where outliers dominate the RMSE."""
    if not (outliers := contest.dominant_outliers()):
        return
    examples = listed(
        f"{assay} = {amount(value, contest.plan.model.variables[assay].unit)} at {sampled_at}"
        for assay, value, sampled_at in outliers[:_OUTLIERS_NAMED]
    )
    such_as = "such as " * (len(outliers) > _OUTLIERS_NAMED)
    yield (
        f"Warning: this RMSE is dominated by {counted(len(outliers), 'result')} far from every estimate: "
        f"{such_as}{examples}. Check the lab file for typing errors."
    )
    yield from ("", "Median absolute error against the same results, best first:")
    yield from table(_rows(contest, _LAB_MEDIAN, timed=False))


def _rows(contest: Contest, criterion: Criterion, timed: bool) -> list[list[str]]:
    scores, shares = contest.scores(criterion), relative_errors(contest, criterion)
    variables, names = contest.plan.model.variables, list(scores[MODEL])
    extras = ["in 95 % band"] * (criterion == Criterion("lab")) + ["ms a frame"] * timed
    blank = [""] * (1 + len(extras))
    rows = [["", *names, "vs model", *extras], ["", *(variables[name].unit for name in names), *blank]]
    rows = rows if any(rows[1]) else rows[:1]
    for contestant in ranking(contest, criterion):
        if contestant == REGRESSION and not any(map(math.isfinite, scores[contestant].values())):
            continue
        own, is_sensor = contest.performances[contestant], contestant not in BASELINES
        cells = {
            "in 95 % band": f"{100 * statistics.fmean(own.covered):.0f} %" if own.covered else "-",
            "ms a frame": number(1000 * own.seconds / max(own.frames, 1), 2),
        }
        errors = [number(scores[contestant][name]) for name in names]
        rows.append(
            [contestant, *errors, number(shares[contestant]), *(cells[e] * is_sensor for e in extras)]
        )
    counts = (f"{contest.count(criterion.reference, name):,}" for name in names)
    return [*rows, ["values scored", *counts, *blank]]


def caveats(contest: Contest, contestant: str) -> Iterator[str]:
    """Where a baseline did better than `contestant`, and whether the scores rest on too little."""
    criterion = deciding_criterion(contest)
    if not criterion or criterion.reference == "online":
        yield (
            "No lab result with an earlier one to hold, and no truth, could be scored. Predicting the next "
            "reading says little about what is not measured."
        )
        return
    scores, names = contest.scores(criterion), contest.inexact(criterion)
    for baseline, words in _BASELINE_NAMES.items():
        if beaten := [n for n in names if baseline in scores and scores[baseline][n] < scores[contestant][n]]:
            yield f"{words} does better than {contestant} on {listed(beaten)}."
    if (most := max(contest.count(criterion.reference, name) for name in scores[MODEL])) < _FEW_RESULTS:
        yield f"These scores rest on {counted(most, 'result')}, so they may well be chance."
