"""Faults that no single cell shows, but its column does."""

import itertools
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from service.sources.files import names
from service.sources.files.context import Context, listed, quoted
from service.sources.files.layout import Layout
from service.sources.files.spellings import DAY, day_start, is_number, needs_order, plain, wall_clock


class Reading(NamedTuple):
    time: float
    value: float
    line: int
    cells: list[str]


def check_swapped_dates(days: Mapping[str, int], context: Context) -> None:
    """A spreadsheet that expects the other order stores 12/02 as 2 December, and leaves 13/02 as text."""
    stored = {text: wall_clock(day) for text, day in days.items() if not needs_order(text)}
    if not stored or len(stored) == len(days) or any(date.day > 12 for date in stored.values()):
        return
    swapped = {text: day_start(f"{date:%Y-%d-%m}", "") or 0 for text, date in stored.items()}
    as_read, as_meant = np.abs(np.diff([[*days.values()], [*{**days, **swapped}.values()]])).sum(axis=1)
    if as_meant < as_read:
        text = next(text for text in stored if swapped[text] != days[text])
        raise context.error(
            f"dates like {quoted(text)} fit the typed ones better with day and month swapped, as a "
            "spreadsheet does to days up to the 12th. Check them, and write all dates like 2025-02-13."
        )


def check_night_shifts(times: np.ndarray, lines: Sequence[int], context: Context) -> None:
    """In rows that are otherwise in order, a time that goes back within its date may be of the next day."""
    days, steps = times // DAY, np.diff(times)
    back = np.flatnonzero(steps < -3 * 3600) + 1
    if not 0 < len(back) <= min(len(np.unique(days)), (steps > 0).sum()) or (np.diff(days) < 0).any():
        return
    next_day = np.append(times, np.inf)[np.searchsorted(days, days[back], side="right")]
    for at in back[times[back] + DAY < next_day][:1].tolist():
        shifts = ', or set day_starts = "6 h" in [file] if each date runs from 06:00 to 06:00'
        fix = shifts if context.lab else ""
        problem = f"{wall_clock(times[at]):%H:%M} follows {wall_clock(times[at - 1]):%H:%M} under one date"
        context.warn(f"{problem}. If it is of the next day, correct the date{fix}.", lines[at], "nights")


def check_magnitudes(name: str, readings: Sequence[Reading], context: Context) -> None:
    """Warns of a result that is about a thousand times off, among others that lie close together."""
    filled = [each for each in readings if each.value]
    usual = statistics.median_high(abs(each.value) for each in filled) if filled else 1
    far = [each for each in filled if not 1 / 300 < abs(each.value) / usual < 300]
    near = [each for each in filled if 1 / 10 < abs(each.value) / usual < 10]
    if far and len(near) >= max(2, 0.9 * (len(filled) - len(far))):
        problem = f"{name} is {far[0].value:g} here, but mostly about {usual:g}"
        context.warn(f"{problem}. Check its unit and its decimal mark.", far[0].line)


def check_sample_points(name: str, readings: Sequence[Reading], layout: Layout) -> None:
    """Warns if one assay's results may come from several sample points.

    The sign is a column that is named like a place, or whose entries take turns and split the results into
    ranges that lie far apart.
    """
    table, readings = layout.table, sorted(readings)
    used = [column for each in layout.series for column in each.columns]
    taken = {layout.tag, *(at for column in used for at in (column.at, *column.qualities))}
    for at, header in enumerate(table.headers):
        named = names.is_place(header)
        if at in taken or table.kinds[at] or (not named and all(map(is_number, table.filled[at]))):
            continue
        marked = [(plain(each.cells[at]), each.value) for each in readings if each.cells[at].strip()]
        groups = {key: [x[1] for x in run] for key, run in itertools.groupby(sorted(marked), lambda x: x[0])}
        spans = sorted((values[0], values[-1]) for values in groups.values())
        gap = max((high[0] - low[1] for low, high in itertools.pairwise(spans)), default=0)
        turns = sum(a[0] != b[0] for a, b in itertools.pairwise(marked))
        if len(groups) > 1 and (named or (turns > 2 * len(groups) and gap > max(b - a for a, b in spans))):
            problem = f"column {quoted(header)} has {listed(groups)}, and {name} is taken from all"
            fix = f"pick one, like rows_where = {{ {quoted(header)} = {quoted(marked[0][0])} }} in [file]"
            table.context.warn(f"{problem}. If they are different places, {fix}.", kind=header)
