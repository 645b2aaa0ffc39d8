"""The `[files]` table: what a data or lab file cannot say about itself."""

import io
import zoneinfo
from fnmatch import fnmatchcase
from pathlib import PurePath
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from plant_models.errors import suggest
from plant_models.tables import Duration, Table
from plant_models.units import seconds


def _known_zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        places = [zone for zone in zoneinfo.available_timezones() if "/" in zone]
        hint = suggest(name, places)
        hint = hint if hint.startswith("Did") else 'Write one like "Europe/Berlin" or "UTC".'
        raise ValueError(f'"{name}" is not a time zone. {hint}') from None
    return name


def _known_encoding(name: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except (LookupError, ValueError):
        raise ValueError(f'"{name}" is not a text encoding. Write one like "utf-8" or "cp1251".') from None
    return name


def _signed_seconds(given: object) -> float:
    text = str(given).strip()
    return -seconds(text[1:]) if text.startswith("-") else seconds(text.removeprefix("+"))


TimeZone = Annotated[str, AfterValidator(_known_zone)]
SignedDuration = Annotated[float, BeforeValidator(_signed_seconds, json_schema_input_type=str)]
TimeUnit = Literal["ms", "s", "min", "h", "d", "spreadsheet"]


class FileFormat(Table):
    """How to read a file. Most of these settings are detected if you leave them out."""

    time_zone: TimeZone | None = None
    """The zone of times that are written without one, such as "Europe/Berlin"."""
    date_order: Literal["day-first", "month-first", "year-first"] | None = None
    """How to read a date such as 03/02/2025, if no other date in the file shows it."""
    time_column: str | None = None
    """The column with the time; in a lab file, the sampling time."""
    time_unit: TimeUnit | None = None
    """What a plain number in a time column counts. "spreadsheet" is Excel's day number."""
    row_interval: Annotated[Duration, Field(gt=0)] | None = None
    """The time between data rows that have no time, or share one timestamp."""
    clock_offset: SignedDuration = 0.0
    """Added to every time, for an instrument whose clock is off: "-90 s"."""
    from_time_zero: bool = False
    """For data in elapsed time: the first row's values hold from time 0, where the run then starts."""
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    """The text encoding, such as "cp1251"."""
    separator: Annotated[str, Field(pattern=r'^[^"\r\n]$')] | None = None
    """The character between fields."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, if every number could be read both ways, like 1.234."""
    sheet: str | None = None
    """The sheet, zipped file or section to read, if several have the configured columns."""
    header_line: Annotated[int, Field(ge=1, le=1000)] | None = None
    """The line with the column names, counted from 1."""
    column_names: list[str] | None = None
    """Names for the columns of a file that has no header."""
    tag_column: str | None = None
    """In a file with one value per row: the column that names the tag or assay."""
    value_column: str | None = None
    """In such a file: the column with the value."""
    quality_column: str | None = None
    """The column with the quality of each row, or "" to ignore all quality columns."""
    good_quality: list[str | int] | None = None
    """The quality words or codes that mean good. All others mean bad."""
    bad_values: list[float] = Field(default_factory=list)
    """Numbers that stand for "no reading", such as -9999, or PI's state code 246 for I/O Timeout."""
    check_units: bool = True
    """Refuse a unit in the file that differs from the configured one."""
    skip_bad_rows: bool = False
    """Drop and count rows with an unreadable time or too many fields, instead of stopping."""
    run_column: str | None = None
    """The column that names the runs, in a file with several."""
    rows_where: dict[str, str] = Field(default_factory=dict)
    """Read only the rows with this text in this column: `{ "Sample point" = "R1" }`."""
    day_starts: Annotated[Duration, Field(lt=86_400)] | None = None
    """In a lab file: when a shift's date begins. With "6 h", 02:00 is of the next calendar day."""
    reported_column: str | None = None
    """The column with the time at which a lab result became known."""
    reporting_delay: Duration = 0.0
    """The time from sampling to a lab result, where the file does not say."""


class FileSettings(FileFormat):
    """How to read data and lab files. Most of these settings are detected if you leave them out."""

    named: dict[str, FileFormat] = Field(default_factory=dict)
    """Settings for the files whose name fits a pattern, in any letter case. Later ones win."""

    def for_file(self, name: str) -> FileFormat:
        base = PurePath(name).name.casefold()
        changes = {
            key: getattr(given, key)
            for pattern, given in self.named.items()
            if base == pattern.casefold() or fnmatchcase(base, pattern.casefold())
            for key in given.model_fields_set
        }
        return self.model_copy(update=changes)
