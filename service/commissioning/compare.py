"""Every estimator that suits a sensor, on the user's own data."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from estimators.methods import ESTIMATORS
from plant_models.tables import SettingsError
from service.commissioning.contest import BASELINES, Contest
from service.commissioning.ranking import caveats, deciding_criterion, ranking, relative_errors, score_tables
from service.commissioning.runs import Excerpt, RunFiles, read_runs
from service.commissioning.text import listed, printable
from service.config.files import FileSettings
from service.config.loading import Configuration, with_estimator
from service.config.plan import SensorPlan
from service.errors import UserError

_TIE = 1.03  # errors within this ratio of the best count as level with it
# With --score-from the default is the larger one, since what precedes that time must be run too.
_FRAMES, _FRAMES_WITH_A_START = 10_000, 200_000


def compare_estimators(
    configuration: Configuration,
    plan: SensorPlan,
    runs: Sequence[RunFiles],
    names: Sequence[str],
    score_from: str | None,
    frames: int | None,
    say: Callable[[Iterable[str]], object],
    on_progress: Callable[[float], None],
) -> Contest:
    """Scores the estimators with these `names`, or all that suit, and gives its report to `say` as it goes.

    `score_from` is a time as the data write it, and `frames` the most to read of all runs together.
    """
    files, (plans, left_out) = configuration.settings.files, _contestants(plan, names)
    excerpts = read_runs(plan, runs, files, frames or (_FRAMES_WITH_A_START if score_from else _FRAMES))
    start = _first_scored(score_from, excerpts) if score_from else -math.inf
    say([*(line for excerpt in excerpts for line in (*excerpt.notes, str(excerpt))), *left_out])
    contest = _scored(plan, plans, excerpts, files, on_progress, start)
    say(_conclusions(contest))
    return contest


def _contestants(plan: SensorPlan, names: Sequence[str]) -> tuple[dict[str, SensorPlan], list[str]]:
    """The named estimators, or else all that suit the model; and why each of the others does not."""
    plans, left_out = {}, []
    for name in names or dict.fromkeys([plan.method.name, *ESTIMATORS]):
        try:
            plans[name] = with_estimator(plan, name)
        except SettingsError as error:
            reason = str(error).partition(".estimator: ")[2] or str(error)
            if names:
                raise UserError(f"--estimator {name}: {reason}") from error
            left_out.append(f"Left out {name}: {reason}")
    return plans, left_out


def _first_scored(text: str, runs: Sequence[Excerpt]) -> float:
    """The time that --score-from names."""
    data, (start, end) = runs[0].data, (runs[0].frames[0].time, max(run.frames[-1].time for run in runs))
    time = data.read_time(text)
    if time is None or time > end:
        more = "" if all(run.whole for run in runs) else " --frames lets it read further."
        raise UserError(
            f"--score-from {printable(text)}: give a time from {data.format_time(start)} to "
            f"{data.format_time(end)}, written like these.{more}"
        )
    return time


def _scored(
    plan: SensorPlan,
    plans: dict[str, SensorPlan],
    runs: Sequence[Excerpt],
    files: FileSettings,
    on_progress: Callable[[float], None],
    score_from: float,
) -> Contest:
    contest = Contest(plan, runs, files, score_from - 1e-3)  # that instant itself is scored
    if not deciding_criterion(contest):
        raise UserError(
            "there is nothing to score on: no online reading, no truth, and no lab result with an earlier "
            "one to hold. Give --lab or --truth, and check that their times lie within the data's."
        )
    for done, (name, contestant) in enumerate(plans.items(), 1):
        on_progress(done / (len(plans) + 1))
        contest.enter(name, contestant)
    return contest


def _conclusions(contest: Contest) -> Iterator[str]:
    yield from score_tables(contest)
    criterion = deciding_criterion(contest)
    assert criterion
    shares = relative_errors(contest, criterion)
    best, *others = (name for name in ranking(contest, criterion) if name not in BASELINES)
    if not math.isfinite(shares[best]):
        yield "There is no ranking: no estimator has a score on all of these states and outputs."
        return
    level = [name for name in others if shares[name] <= _TIE * shares[best]]
    if level:
        yield f"Best estimators, within {100 * (_TIE - 1):.0f} % of each other: {listed([best, *level])}."
    elif others:
        yield f"Best estimator: {best}."
    if others and (configured := contest.plan.method.name) in (best, *level):
        yield f"These data give no reason to change from {configured}."
    yield from caveats(contest, best)
