from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from plant_models.tables import SettingsError, validate
from service.config.files import FileSettings
from service.errors import UserError
from tests.support.files import T, data_from, notes_of, utc


def series(folder, stamps, header="time", **settings):
    lines = [f"{header};T", *(f"{stamp};{number}" for number, stamp in enumerate(stamps))]
    return data_from(folder, "\n".join(lines), [T], **settings)


def times(folder, stamps, header="time", **settings):
    return [time for time, _ in series(folder, stamps, header, **settings).rows()]


@pytest.mark.parametrize(
    "stamp",
    [
        "2025-02-13T18:05:00Z",
        "2025-02-13 23:35:00.000+05:30",
        "2025-02-13 13:05:00 -0500",
        "2025-02-13 19:05 CET",
        "2025/02/13 18:05",
        "2025-02-13 18.05.00",
        "13.02.2025 18:05:00,0",
        "13/02/25 18:05",
        "2/13/2025  6:05:00 PM",
        "13-FEB-25 18:05:00",
        "13FEB2025:18:05:00",
        "13. Februar 2025 18:05",
        "Feb 13, 2025 6:05 pm",
        "February 13, 2025 18:05",
        "Thu, 13 Feb 2025 18:05:00 GMT",
        "20250213T180500Z",
        "20250213180500",
        "1739469900",
        "1739469900000",
        "1739469900000000000",
    ],
)
def test_date_spellings(tmp_path, stamp):
    assert times(tmp_path, [stamp]) == [utc("2025-02-13 18:05")]


def test_midnight_and_noon(tmp_path):
    stamps = ["2/13/2025 12:00 AM", "2/13/2025 12:00 PM", "2/13/2025 24:00", "2/15/2025"]
    assert times(tmp_path, stamps) == [utc("2025-02-13 00:00") + hours * 3600 for hours in (0, 12, 24, 48)]


def test_an_ambiguous_date_names_the_setting(tmp_path):
    stamps = ["02/02/2025 06:00", "03/02/2025 06:00"]
    with pytest.raises(UserError, match=r'line 3: the date "03/02/2025" is ambiguous.*date_order'):
        times(tmp_path, stamps)
    assert times(tmp_path, stamps, date_order="month-first")[1] == utc("2025-03-02 06:00")


def test_a_date_far_down_settles_the_order(tmp_path):
    stamps = [f"{day:02}/02/2025 {hour}:00" for day in range(1, 14) for hour in range(24)]
    assert times(tmp_path, stamps)[0] == utc("2025-02-01 00:00")


def test_a_short_year_may_come_first(tmp_path):
    with pytest.raises(UserError, match="year-first"):
        times(tmp_path, ["25/02/03", "25/02/04"])


def test_spreadsheet_days(tmp_path):
    expected = [utc("2025-02-03 06:00:00"), utc("2025-02-03 06:00:30")]
    assert times(tmp_path, ["45691.25", "45691.250347"]) == expected
    with pytest.raises(UserError, match="time_unit"):
        times(tmp_path, ["45691.25", "45691.5"])
    assert times(tmp_path, ["45691.25", "45691.5"], time_unit="s") == [45691.25, 45691.5]
    assert times(tmp_path, ["36000", "43200"]) == [36000, 43200]


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("Time [min]", ["0", "90"]),
        ("time_h", ["0", "1,5"]),
        ("Age;\n(h)", ["0", "1.5"]),
        ("minutes", ["0", "90"]),
        ("Time [hour]", ["0", "1,5"]),
        ("Time (msec)", ["0", "5400000"]),
        ("Time (S)", ["0", "5400"]),
        ("ElapsedMinutes", ["0", "90"]),
        ("TimeInHours", ["0", "1,5"]),
        ("Time (mm:ss)", ["0:00", "90:00"]),
        ("Time;\nUnits", ["0", "5400"]),
        ("t", ["0 min", "90 min"]),
        ("t", ["0:00:00", "1:30:00"]),
    ],
)
def test_elapsed_time_follows_its_unit(tmp_path, header, stamps):
    lines = [header.replace(";", ";T") if ";" in header else f"{header};T", *(f"{each};1" for each in stamps)]
    data = data_from(tmp_path, "\n".join(lines), [T])
    assert data.elapsed
    assert [data.format_time(time) for time, _ in data.rows()] == ["0", "5400"]


@pytest.mark.parametrize("header", ["Zeit [Std]", "Time (m)", "Time (1/100 s)"])
def test_an_unknown_unit_of_time_is_not_taken_for_seconds(tmp_path, header):
    with pytest.raises(UserError, match=r"no known unit of time.*time_unit"):
        times(tmp_path, ["0", "2"], header)
    assert times(tmp_path, ["0", "2"], header, time_unit="h") == [0, 7200]


@pytest.mark.parametrize(
    ("header", "hour"),
    [("UTC time", 6), ("TimestampUtc", 6), ("Time (UTC+2)", 4), ("Time, GMT-03:00", 9), ("Time (CET)", 5)],
)
def test_an_offset_in_the_header_overrules_the_time_zone_setting(tmp_path, header, hour):
    found = times(tmp_path, ["2025-02-13 06:00"], header, time_zone="Europe/Berlin")
    assert found == [utc(f"2025-02-13 0{hour}:00")]


def test_a_header_with_the_zones_winter_offset_leaves_it_its_summer_time(tmp_path):
    found = times(tmp_path, ["2025-07-13 06:00"], "Time (UTC+01:00)", time_zone="Europe/Berlin")
    assert found == [utc("2025-07-13 04:00")]


def test_pm_in_a_column_of_its_own(tmp_path):
    assert times(tmp_path, ["2025-02-13;1:00;PM"], "Date;Time;AM/PM") == [utc("2025-02-13 13:00")]


@pytest.mark.parametrize("stamp", ["2025-02-13;14,75", "2025-02-13;14.50", "45701;0,25"])
def test_a_time_of_day_that_cannot_be_read_is_not_taken_for_midnight(tmp_path, stamp):
    with pytest.raises(UserError, match='"Date" has no time of day'):
        times(tmp_path, [stamp], "Date;Time")


def test_times_of_day_run_past_midnight(tmp_path):
    assert times(tmp_path, ["23:59:30", "00:00:00"]) == [86_370, 86_400]


def test_times_of_day_that_run_backwards_must_not_pass_midnight(tmp_path):
    assert times(tmp_path, ["00:01:00", "00:00:30", "00:00:00"]) == [0, 30, 60]
    with pytest.raises(UserError, match="line 4: the times run backwards"):
        times(tmp_path, ["00:00:30", "00:00:00", "23:59:30"])


@pytest.mark.parametrize("stamp", ["01.01.0001 00:00 +01:00", "31.12.9999 24:00"])
def test_a_first_date_at_the_end_of_the_calendar_is_refused(tmp_path, stamp):
    with pytest.raises(UserError, match=r"line 2: .* is not a time"):
        times(tmp_path, [stamp, "13.02.2025 06:00"])


def berlin(start, count):
    instants = [utc(start) + 600 * step for step in range(count)]
    local = (datetime.fromtimestamp(each, UTC).astimezone(ZoneInfo("Europe/Berlin")) for each in instants)
    return instants, [f"{each:%d.%m.%Y %H:%M}" for each in local]


@pytest.mark.parametrize("start", ["2025-03-29 23:00", "2025-10-25 23:00"])
@pytest.mark.parametrize("direction", [1, -1])
def test_daylight_saving_leaves_an_even_series(tmp_path, start, direction):
    instants, stamps = berlin(start, 24)
    data = series(tmp_path, stamps[::direction], time_zone="Europe/Berlin")
    expected = zip(instants, list(range(24))[::direction], strict=True)
    assert [(time, row["T"]) for time, row in data.rows()] == list(expected)


def test_a_repeated_hour_that_was_sorted_is_dropped_and_counted(tmp_path):
    _, stamps = berlin("2025-10-25 23:00", 24)
    data = series(tmp_path, sorted(stamps), time_zone="Europe/Berlin")
    assert len(list(data.rows())) == 12
    assert "12 rows dropped: in the hour that daylight saving repeats" in notes_of(data)


def test_a_clock_change_is_noticed_without_a_zone(tmp_path):
    with pytest.raises(UserError, match=r"line 14: the clock jumps.*time_zone"):
        times(tmp_path, berlin("2025-10-25 23:00", 24)[1])
    assert "read as a gap" in notes_of(series(tmp_path, berlin("2025-03-29 23:00", 24)[1]))


def test_a_skipped_time_shows_that_the_zone_is_wrong(tmp_path):
    with pytest.raises(UserError, match="does not exist in Europe/Berlin"):
        times(tmp_path, ["2025-03-30 02:30"], time_zone="Europe/Berlin")


@pytest.mark.parametrize(
    ("stamp", "settings"),
    [
        ("2025-02-13T06:00:00Z", {}),
        ("2025-02-13T06:00:00", {}),
        ("2025-07-13T06:00:00+02:00", {"time_zone": "Europe/Berlin"}),
        ("100.25", {}),
    ],
)
def test_times_are_written_as_they_came(tmp_path, stamp, settings):
    data = series(tmp_path, [stamp], **settings)
    assert data.format_time(data.start) == stamp


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time_zone": "Europe/Berln"}, "Europe/Berlin"),
        ({"time_zone": "../x"}, "not a time zone"),
        ({"encoding": "hex"}, "not a text encoding"),
        ({"named": {"*.dat": {"date_ordre": "day-first"}}}, "date_order"),
    ],
)
def test_wrong_settings(settings, message):
    with pytest.raises(SettingsError, match=message):
        validate(FileSettings, settings, "files")
