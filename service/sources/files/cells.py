"""A variable's cells as numbers: NaN where they are text, listed as bad, or of bad quality."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from service.config.files import FileFormat
from service.sources.files.columns import Columns
from service.sources.files.grids import Row
from service.sources.files.header import Table
from service.sources.files.layout import Column, Layout
from service.sources.files.quality import quality_judge
from service.sources.files.remarks import Remarks, quoted

_COMPARISONS = {"<", "<=", "≤", ">", ">=", "≥"}


@dataclass(frozen=True)
class Cells:
    """One variable in a batch of rows."""

    values: NDArray[np.float64]  # NaN where bad
    filled: NDArray[np.bool_]
    below: dict[int, float]  # by row, the limit of a lab result such as "< 0.05"


class CellReader:
    """`units` has the configured unit of each variable."""

    def __init__(
        self,
        table: Table,
        layout: Layout,
        columns: Columns,
        units: Mapping[str, str],
        settings: FileFormat,
        lab: bool,
        remarks: Remarks,
    ) -> None:
        self._table, self._columns, self._units, self._unit_at = table, columns, units, layout.unit
        self._settings, self._lab, self._remarks = settings, lab, remarks
        self._judges: dict[int, Callable[[str], bool]] = {}
        self._numbers = {
            column.name: columns.values(column, units.get(column.name), long=layout.tag is not None)
            for series in layout.series
            for column in series.columns
        }

    def read(self, column: Column, rows: Sequence[Row], lines: Sequence[int]) -> Cells:
        numbers, texts = self._numbers[column.name], _texts(column, rows)
        if self._unit_at is not None:
            for unit, line in {cells[self._unit_at]: line for line, cells in reversed(rows)}.items():
                self._columns.check_unit(unit, self._units.get(column.name), column.header, line)
        values, blanks = numbers.read(texts, lines)
        filled = np.ones(len(rows), dtype=bool)
        filled[blanks] = False
        limits = ((i, numbers.limit(texts[i], lines[i])) for i in np.flatnonzero(np.isnan(values)).tolist())
        below = {i: limit for i, limit in limits if limit is not None} if self._lab else {}
        for i in np.flatnonzero(np.isin(values, self._settings.bad_values) & filled).tolist():
            values[i] = math.nan
            self._remarks.count("value", "not used: listed in `bad_values`", lines[i])
        rejected = set()
        for at in column.qualities:
            is_good = self._judge(at)
            for i, (line, cells) in enumerate(rows):
                # In a data file, a blank of bad quality still ends the good value before it.
                if not is_good(cells[at]) and (filled[i] or not self._lab) and i not in rejected:
                    rejected.add(i)
                    values[i], filled[i] = math.nan, True
                    below.pop(i, None)
                    self._remarks.count("value", "not used: quality", line, cells[at])
        return Cells(values, filled, below)

    def _judge(self, at: int) -> Callable[[str], bool]:
        if at not in self._judges:
            header = self._table.headers[at]
            judge = quality_judge(header, lambda: self._table.column(at), self._settings, self._remarks)
            self._judges[at] = functools.lru_cache(maxsize=256)(judge)
            self._remarks.say(f"quality from {quoted(header)}")
        return self._judges[at]


def _texts(column: Column, rows: Sequence[Row]) -> list[str]:
    """The cells, with a "<" or ">" from the qualifier's column put back in front."""
    at = column.at
    texts = [cells[at] for _, cells in rows]
    if column.qualifier is not None:
        for i, (_, cells) in enumerate(rows):
            sign, text = cells[column.qualifier].strip(), texts[i].strip()
            if sign in _COMPARISONS and text and text[0] not in _COMPARISONS:
                texts[i] = f"{sign} {text}"
    return texts
