"""The stored history of a live sensor, smoothed where its timeline still reaches."""

from collections.abc import Sequence

from estimators import Estimate
from estimators.smoothing import can_smooth
from estimators.tracker import Tracker
from service.errors import UserError
from service.live.runner import Runner
from service.live.site import Site
from service.outputs.columns import rearranged
from service.sensing.hindsight import MOST_AVERAGED, Average, cautious_mean, smoothed, smoothed_mean
from service.sensing.updates import Row
from service.store.history import Layout

MOST_STORED_ROWS = 100_000


def smoothed_estimates(site: Site, runner: Runner, start: float, end: float) -> dict[float, Estimate]:
    """The smoothed estimates from `start` to `end`, by time. It blocks, and may raise Busy."""

    def work(tracker: Tracker) -> dict[float, Estimate]:
        return {each.estimate.time: each.estimate for each in smoothed(tracker, runner.recent(), start, end)}

    return site.analyses.looking_back.submit(runner, work).result()


def smoothed_rows(site: Site, runner: Runner, rows: Sequence[tuple[Layout, Row]]) -> list[tuple[Layout, Row]]:
    """Revised rows with their smoothed estimates. Those that are out of reach stay as they are."""
    if not rows or rows[-1][1].estimate.time <= runner.sensor.timeline.final_until:
        return list(rows)
    found = smoothed_estimates(site, runner, rows[0][1].estimate.time, rows[-1][1].estimate.time)
    # The smoother gives today's variables, whatever those of the row were.
    return [
        (runner.quantities, rearranged(row, layout, runner.quantities)._replace(estimate=found[time]))
        if (time := row.estimate.time) in found
        else (layout, row)
        for layout, row in rows
    ]


def average(
    site: Site, runner: Runner, start: float, end: float, weight: str
) -> tuple[Average, list[Row], bool] | None:
    """The mean, the rows that it is over, and whether it is smoothed. None if there are no rows."""

    def work(tracker: Tracker) -> tuple[Average, list[Row], bool] | None:
        stored = site.store.history.read(runner.plan.name, "revised", start, end, MOST_STORED_ROWS + 1)
        if len(stored) > MOST_STORED_ROWS:
            raise UserError(f"that time has over {MOST_STORED_ROWS:,} rows. Ask for it in parts.")
        if not (rows := [rearranged(row, layout, runner.quantities) for layout, row in stored]):
            return None
        past, times = runner.recent(), [row.estimate.time for row in rows]
        first = next(past.frames.after(past.checkpoints[0][0]), None)
        within = can_smooth(tracker) and first and first.time <= times[0] and len(rows) <= MOST_AVERAGED
        if within and (mean := smoothed_mean(tracker, past, times, weight)):
            return mean, rows, True
        return cautious_mean(tracker, [row.estimate for row in rows], weight), rows, False

    return site.analyses.looking_back.submit(runner, work).result()
