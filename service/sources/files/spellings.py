"""How a cell spells a number, a date or a time of day."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta

NUMBER = re.compile(r"([-+]?)(\d[\d.,]*(?:[ ']\d{3}(?!\d)[\d.,]*)*|[.,]\d+)([eE][-+]?\d{1,4})?", re.ASCII)
_WELL_FORMED = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}](\d*))?")
    for mark, group in (".,", ",.")
}
DAY = 86_400
_EPOCH_DAY = date(1970, 1, 1).toordinal()

# English, German, French, Spanish, Italian, Dutch and Portuguese, by their first letters.
_MONTH_NAMES = (
    "jan ene gen jän|feb fév fev|mar mär mrz mrt maa|apr avr abr|may mai mag mei|jun juin giu|"
    "jul juil lug|aug aoû aou ago|sep set|oct okt ott out|nov|dec dez déc dic"
)
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()}
_WORD = r"[^\W\d_]{3,10}"
_CLOCK = r"(\d{1,5}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?: ?([AaPp])\.?[Mm]\.?)?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)|\d{4}年\d\d?月\d\d?日|"
    rf"\d\d?[-/. ]{{0,2}}{_WORD}[-/., ]{{0,2}}(?:\d{{4}}|\d\d)|{_WORD}[-/. ]{{1,2}}\d\d?[-/, ]{{1,2}}\d{{4}}|"
    rf"\d{{4}}[-/ ]{_WORD}[-/ ]\d\d?"
)
_STAMP = re.compile(rf"(?:{_WORD},? +)??({_DATE})(?:(?:[T_:]|,? +)(\d.*))?")
_CLOCK_ONLY = re.compile(_CLOCK)
_CLOCK_AND_ZONE = re.compile(rf"{_CLOCK} ?(Z|[A-Z]{{3,4}})? ?(?:([-+])(\d\d?):?(\d\d)?)?")
# 14h30, 14.30, 1430, 14u30, 2.30 pm, 14 Uhr. Not 0.25, which is a spreadsheet's quarter of a day.
_TYPED_CLOCK = re.compile(
    r"(?i)(?!0[.,])(\d\d?)(?:(?: ?[h.,u時时] ?|:|)(\d\d))? ?(?:uhr|uur|h|hr?s?|[分時时]|([ap])\.? ?m\.?|)"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[T_ ]?(\d\d)(\d\d)(\d\d)?(Z?)")
# Not CST, IST or BST: each is the name of several zones.
_ZONES_BY_HOURS = {
    -8: "PST", -7: "PDT MST", -6: "MDT", -5: "EST", -4: "EDT", 0: "Z UTC GMT WET",
    1: "WEST CET MEZ", 2: "CEST MESZ EET", 3: "EEST", 9: "JST",
}  # fmt: skip
_ZONE_HOURS = {name: hours for hours, names in _ZONES_BY_HOURS.items() for name in names.split()}
_UTC_IN_LABEL = re.compile(r"(?:UTC|GMT|Utc|(?<![a-z])(?:utc|gmt))(?![a-z]) ?(?:([-+]) ?(\d\d?):?(\d\d)?)?")


class StoredNumber(str):
    """A number from a workbook or Parquet. Its point is a decimal point, whatever typed cells use."""


def plain(cell: str) -> str:
    """Without padding, no-break spaces, full-width forms or typographic signs."""
    if not cell.isascii():
        # Superscripts stay: folded, 10³ would become 103.
        cell = "".join(c if c in "⁰¹²³⁴⁵⁶⁷⁸⁹º" else unicodedata.normalize("NFKC", c) for c in cell)
        cell = unicodedata.normalize("NFC", cell).translate({0x2212: "-", 0x2019: "'", 0xFEFF: None})
    return cell.strip()


def is_number(cell: str) -> bool:
    number = NUMBER.fullmatch(plain(cell))
    return bool(number and readings_of(number[2]))


def readings_of(digits: str) -> dict[str, str]:
    """The digits in Python's spelling, under each decimal mark that makes sense of them."""
    return {
        mark: f"{re.sub(r'[^0-9]', '', parts[1])}.{parts[2] or ''}"
        for mark, pattern in _WELL_FORMED.items()
        if (parts := pattern.fullmatch(digits))
    }


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove: 0,5 and 1.234,5 do, 1,234 does not.

    1,234,567 counts only where no cell shows a mark, as a spreadsheet makes such things of 1,234567.
    """
    shown: set[str] = set()
    implied: set[str] = set()
    for cell in cells:
        if ("," in cell or "." in cell) and not isinstance(cell, StoredNumber):
            number = NUMBER.fullmatch(plain(cell).lstrip("<> "))
            if number and len(readings := readings_of(number[2])) == 1:
                (shown if min(readings) in number[2] else implied).update(readings)
    return shown or implied


def wall_clock(seconds: float) -> datetime:
    """The date and time, without a zone, at so many seconds since 1970."""
    return (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)).replace(tzinfo=None)


def split_stamp(cell: str) -> tuple[str, str] | None:
    """The date and what follows it."""
    text = plain(cell)
    if len(text) > 64:
        return None
    if parts := _STAMP.fullmatch(text):
        word = re.search(_WORD, parts[1])
        return None if word and not _month(word[0]) else (parts[1], parts[2] or "")
    if (parts := _COMPACT.fullmatch(text)) and day_start(day := "-".join(parts.group(1, 2, 3)), ""):
        return day, f"{parts[4]}:{parts[5]}:{parts[6] or '00'}{parts[7]}"
    return None


def is_date(cell: str) -> bool:
    return split_stamp(cell) is not None


def is_clock(cell: str) -> bool:
    return _CLOCK_ONLY.fullmatch(plain(cell)) is not None


def is_value(cell: str) -> bool:
    """A number or a time, as opposed to a name or a unit."""
    return is_number(cell) or is_date(cell) or is_clock(cell)


def starts_with_number(cell: str) -> bool:
    """Also true of "< 0.05" and "12 kg"."""
    return re.match(r"[<\s]*[-+]?[.,]?\d", plain(cell)) is not None


def column_kind(cells: list[str], named: bool) -> str:
    """What most cells hold: "stamp" (date and time), "day", "clock" (time of day), "clock?" or "" (no time).

    14.30 and 1430 are numbers too. They are "clock?" unless one has a leading zero, or the column is
    `named` like a time of day.
    """
    texts = [text for text in (plain(cell).strip('"〃') for cell in cells) if text]
    clocks = [text for text in texts[:30] if clock_seconds(text) and (named or not is_date(text))]
    dates = [text for text in texts[:30] if text not in clocks and is_date(text)]
    sure = [text for text in clocks if re.search(r"(?i)\d(:| ?[hu時时] ?\d|\.\d\d\.| ?[ap])|uhr", text)]
    if dates and 2 * (len(dates) + len(sure)) >= len(texts[:30]):
        timed = sure or any(parts[1].strip("0:") for parts in map(split_stamp, texts) if parts)
        return "stamp" if timed else "day"
    if not clocks or 2 * len(clocks) < len(texts[:30]):
        return ""
    if not sure and any(is_number(text) and not clock_seconds(text) for text in texts):
        return ""
    decimal_hours = {re.sub(r".*[.,]", ".", text) for text in clocks} - {".00"}  # 14.50 may be half past
    padded = any(re.match(r"0\d[.,]", text) for text in clocks)
    named = named and not (decimal_hours and decimal_hours <= {".25", ".50"})
    return "clock" if sure or padded or named else "clock?"


def is_clock_suffix(cell: str) -> bool:
    """AM, PM or a time zone."""
    return bool(re.fullmatch(rf"[AaPp][Mm]|{'|'.join(_ZONE_HOURS)}|(UTC|GMT)?[-+]\d\d:\d\d", plain(cell)))


def utc_offset_in(label: str) -> int | None:
    """The seconds ahead of UTC that a header such as "UTC time" or "Time (GMT+01:00)" states.

    Names such as CET do not count: exports keep them in the header all summer.
    """
    if not (parts := _UTC_IN_LABEL.search(label)):
        return None
    return int(f"{parts[1]}1") * (int(parts[2]) * 3600 + int(parts[3] or 0) * 60) if parts[1] else 0


def _month(word: str) -> int | None:
    return _MONTHS.get(word[:4].casefold()) or _MONTHS.get(word[:3].casefold())


@functools.lru_cache(maxsize=4096)
def day_start(text: str, order: str) -> int | None:
    """Midnight of a date, in seconds since 1970 on the same clock. None if there is no such date."""
    numbers = re.findall(r"\d+", text)
    if word := re.search(_WORD, text):
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        month = str(_month(word[0]))
    elif len(numbers[0]) < 4 and not order:
        return None
    elif len(numbers[0]) == 4 or order == "year-first":
        year, month, day = numbers
    elif order == "month-first":
        month, day, year = numbers
    else:
        day, month, year = numbers
    century = 0 if len(year) > 2 else 2000 if int(year) < 70 else 1900
    try:
        return (date(century + int(year), int(month), int(day)).toordinal() - _EPOCH_DAY) * DAY
    except ValueError:
        return None


def needs_order(text: str) -> bool:
    return re.fullmatch(r"\d\d?\W+\d\d?\W+\d+", text) is not None


def possible_orders(dates: Iterable[str]) -> list[str]:
    """The orders under which most of these dates exist, without those that change nothing."""
    dates = [text for text in dates if needs_order(text)]
    orders = ["day-first", "month-first"]
    fields = [re.findall(r"\d+", text) for text in dates]
    if all(len(first) == len(last) == 2 for first, _, last in fields):
        # In 25/02/03, 25/02/04, ... the field that moves is the day.
        firsts, lasts = ({each[at] for each in fields} for at in (0, 2))
        if len(lasts) > len(firsts) or any("-" in text for text in dates):
            orders.append("year-first")
    readings = {order: tuple(day_start(text, order) for text in dates) for order in orders}
    fewest = min(days.count(None) for days in readings.values())
    distinct = {days: order for order, days in reversed(readings.items()) if days.count(None) == fewest}
    orders = [order for order in orders if order in distinct.values()]
    # No country writes month.day.year with points.
    return ["day-first"] if "day-first" in orders and all("." in text for text in dates) else orders


@functools.lru_cache(maxsize=4096)
def clock_seconds(text: str, most_hours: int = 24) -> tuple[float, bool] | None:
    """Seconds after midnight (UTC, if the text names a zone), and whether it does. None if it is no time."""
    if not text:
        return 0.0, False
    if (typed := _TYPED_CLOCK.fullmatch(text)) and text != typed[1]:
        text = f"{typed[1]}:{typed[2] or '00'}{f'{typed[3]}m' if typed[3] else ''}"
    parts = _CLOCK_AND_ZONE.fullmatch(re.sub(r"^(\d\d?)\.(\d\d)\.(?=\d\d)", r"\1:\2:", text))
    if not parts:
        return None
    hour, minute, second = int(parts[1]), int(parts[2]), float((parts[3] or "0").replace(",", "."))
    half, zone, sign = parts.group(4, 5, 6)
    if half:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if half in "Pp" else 0)
    seconds = hour * 3600 + minute * 60 + second
    if seconds > most_hours * 3600 or minute > 59 or second >= 61:
        return None
    if sign:
        offset = int(f"{sign}1") * (int(parts[7]) * 3600 + int(parts[8] or 0) * 60)
        # No zone is further out. "06:00-14:00" is a shift, and must not be read as 20:00 UTC.
        return (seconds - offset, True) if -12 * 3600 <= offset <= 14 * 3600 else None
    if zone:
        return (seconds - _ZONE_HOURS[zone] * 3600, True) if zone in _ZONE_HOURS else None
    return seconds, False
