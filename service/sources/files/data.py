"""Data files, merged into one stream of rows in time order."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from types import MappingProxyType
from zoneinfo import ZoneInfo

import numpy as np

from service.config.files import FileSettings
from service.errors import UserError
from service.sources.files.context import NOTABLE, Wanted, counted
from service.sources.files.parts import open_parts
from service.sources.files.reader import TableReader, missing_column
from service.sources.files.spellings import wall_clock
from service.sources.files.spool import Records, Spool

MAX_DATA_BYTES = 4_000_000_000
_WINDOW_RECORDS = 50_000
# Stands for a row with none of the wanted values. Its own value is 1 if it has others, else NaN.
_NO_COLUMN = -1
BLANK: Mapping[str, float] = MappingProxyType({})


def open_data(paths: Sequence[Path], wanted: Sequence[Wanted] | None, settings: FileSettings) -> "DataSet":
    """Read the files through once, so that any fault in them shows now. With no `wanted`, every column."""
    if not paths:
        raise UserError("no data file is given. Name at least one.")
    parts = (part for path in paths for part in open_parts(path, wanted, settings, MAX_DATA_BYTES, False))
    files = [TableReader(part) for part in parts]
    found = {name for file in files for name in file.layout.names}
    for each in wanted or ():
        if each.name not in found and (each.required or not found):
            raise missing_column(each, files)
    return DataSet(files, settings.time_zone)


class DataSet:
    """The values of one or more files, in the files' units, from `start` to `end`.

    Times are `elapsed` seconds, or else seconds since 1970, and then `zoned` if the dates have a time zone.
    `warnings` are reasons to doubt that the files were read as they are meant. `units` are the files'
    own labels, where every column is read.
    """

    def __init__(self, files: Sequence[TableReader], time_zone: str | None) -> None:
        self.names = list(dict.fromkeys(name for file in files for name in file.layout.names))
        self.start, self.end = math.inf, -math.inf
        self.zone = ZoneInfo(time_zone) if time_zone else None
        self._spool = Spool()
        self._usable = dict.fromkeys(self.names, 0)
        self._done = 0.0
        paths = ", ".join(file.context.name for file in files)
        # Elapsed time beside dates shows before any row is read; a missing zone only afterwards.
        _one_form({(axis.reader.elapsed, False): file.context.name for file in files for axis in file.axes})
        self._earliest: dict[str, tuple[float, float]] = {}  # each variable's first time and value
        for file in files:
            self._load(file)
        self._hold_from_zero(files)
        self._spool.flush()
        if not any(self._usable.values()) and (self.names or not self._spool.size):
            found = "".join(f"\n{note}" for file in files for note in file.context.notes())
            raise UserError(f"{paths}: no row has both a time and a usable value. Export it again.{found}")
        axes = [axis for file in files for axis in file.axes if axis.reader.elapsed or axis.zoned is not None]
        forms = {(axis.reader.elapsed, bool(axis.zoned)): axis.context.name for axis in axes}
        self.elapsed, self.zoned = _one_form(forms)
        self.units = {name: unit for file in files for name, unit in file.context.units.items()}
        self._notes = [note for file in files for note in file.context.notes()]
        self.warnings = [warning for file in files for warning in file.context.warnings()]
        self._notes += self._check_repeats(paths)
        self._notes.append(f"data from {self.format_time(self.start)} to {self.format_time(self.end)}")
        if not (self.elapsed or self.zoned):
            self._notes.append("the times have no zone and are taken as written; see `time_zone` in [files]")
        self._notes += [f"{name} has no usable value" for name, count in self._usable.items() if not count]

    def _load(self, file: TableReader) -> None:
        if not file.layout.series:
            file.context.note("not used: it has none of the configured columns")
        columns = {name: at for at, name in enumerate(self.names)}
        for batch in file.batches():
            bare = np.ones(len(batch.times), dtype=bool)
            for name, cells in batch.cells.items():
                times, values = batch.times[cells.filled], cells.values[cells.filled]
                self._spool.add(times, columns[name], values)
                self._usable[name] += int(np.isfinite(values).sum())
                bare &= ~cells.filled
                if len(times):
                    first = (float(times.min()), float(values[times.argmin()]))
                    self._earliest[name] = min(self._earliest.get(name, first), first)
            others = [file.has_numbers(row) for row in itertools.compress(batch.rows, bare)]
            self._spool.add(batch.times[bare], _NO_COLUMN, np.where(others, 1.0, math.nan))
            self.start = min(self.start, float(batch.times.min()))
            self.end = max(self.end, float(batch.times.max()))

    def _hold_from_zero(self, files: Sequence[TableReader]) -> None:
        """Applies `from_time_zero`. A variable's first value is the first in any of the files."""
        for file in files:
            if not (file.context.settings.from_time_zero and file.axes):
                continue
            if not file.axes[0].reader.elapsed:
                raise file.context.error("`from_time_zero` needs elapsed time, not dates. Remove it.")
            for name in file.layout.names:
                time, value = self._earliest.pop(name, (0.0, math.nan))
                if time > 0:
                    self._spool.add(np.zeros(1), self.names.index(name), value)
                    self.start = min(self.start, 0.0)

    def _check_repeats(self, paths: str) -> list[str]:
        """Notes on values that share a variable and a time. Many that differ are a warning or an error."""
        same, conflicts, example = 0, np.zeros(len(self.names), dtype=int), ""
        for window in self._spool.windows(_WINDOW_RECORDS):
            earlier, later = _repeats(window)
            differs = (earlier["value"] != later) & ~(np.isnan(earlier["value"]) & np.isnan(later))
            same += int((~differs).sum())
            conflicts += np.bincount(earlier["column"][differs], minlength=len(self.names))
            for time, column, _ in earlier[differs][:1].tolist():
                example = example or f"(first: {self.names[column]} at {self.format_time(time)})"
        different = int(conflicts.sum())
        problem = (
            f"{paths}: {different:,} values differ from a later one for the same time {example}. If several "
            'runs or units are mixed, pick one with `run_column` or `rows_where` in [files.named."THE FILE"]'
            ". If rows share a coarse time stamp, set `row_interval` there to the time between rows."
        )
        if self.elapsed and different > max(5, self._spool.size // 20):
            raise UserError(problem)
        if (conflicts > NOTABLE * np.array([*self._usable.values()])).any():
            self.warnings.append(problem)
        fates = {"repeated exactly": same, f"a later row has another for that time {example}": different}
        return [f"{counted(count, 'value')} dropped: {fate}" for fate, count in fates.items() if count]

    def rows(self) -> Iterator[tuple[float, Mapping[str, float]]]:
        """Each time once, in order. A blank cell is left out, and a bad value is NaN.

        A time at which nothing was recorded, not even in a column that is not wanted, has `BLANK` itself.
        """
        names, seen, size = np.array(self.names, dtype=object), 0, self._spool.size
        for window in self._spool.windows(_WINDOW_RECORDS):
            times = np.unique(window["time"])
            records = window[window["column"] != _NO_COLUMN]
            keys, values = names[records["column"]].tolist(), records["value"].tolist()
            ends = np.searchsorted(records["time"], times, side="right").tolist()
            bare = window[window["column"] == _NO_COLUMN]
            start, recorded = 0, set(bare["time"][bare["value"] == 1].tolist())
            for time, end in zip(times.tolist(), ends, strict=True):
                self._done = (seen + end) / size
                row = dict(zip(keys[start:end], values[start:end]))  # noqa: B905 (a keyword slows zip)
                yield time, row if row or time in recorded else BLANK
                start = end
            seen += len(window)
        self._done = 1.0

    def format_time(self, time: float) -> str:
        """In the input's form: elapsed seconds, or ISO 8601."""
        if self.elapsed:
            return f"{time:.6f}".rstrip("0").removesuffix(".")
        if self.zone:
            return datetime.fromtimestamp(time, self.zone).isoformat().replace("+00:00", "Z")
        return wall_clock(time).isoformat() + ("Z" if self.zoned else "")

    def read_time(self, text: str) -> float | None:
        """The inverse of `format_time`, or None. A date with no zone of its own is in the data's zone."""
        try:
            if self.elapsed:
                return time if math.isfinite(time := float(text)) else None
            moment = datetime.fromisoformat(text.strip())
        except ValueError:
            return None
        zone = (moment.tzinfo or self.zone) if self.zoned else None
        return moment.replace(tzinfo=zone or UTC).timestamp()

    def progress(self) -> float:
        """How far `rows` has come, from 0 to 1."""
        return self._done

    def notes(self) -> list[str]:
        """What was understood, and what was dropped."""
        return list(self._notes)


def _repeats(records: Records) -> tuple[Records, Records]:
    """Each record that a later one for the same time and column replaces, and that one's value."""
    records = records.take(np.argsort(records["column"], kind="stable"))
    times, columns = records["time"], records["column"]
    same = (times[:-1] == times[1:]) & (columns[:-1] == columns[1:])
    replaced = np.flatnonzero(same & (columns[1:] != _NO_COLUMN))
    return records[replaced], records["value"][replaced + 1]


def _one_form(forms: dict[tuple[bool, bool], str]) -> tuple[bool, bool]:
    """The one (elapsed, zoned) that all files share."""
    if len(forms) <= 1:
        return next(iter(forms), (False, False))
    if elapsed := forms.pop((True, False), None):
        raise UserError(f"{elapsed} counts elapsed time, but {forms.popitem()[1]} has dates. Use one form.")
    problem = f"{forms[False, False]}: its times have no zone, but those of {forms[False, True]} do"
    raise UserError(f'{problem}. Set `time_zone` in [files], like "Europe/Berlin" or "UTC".')
