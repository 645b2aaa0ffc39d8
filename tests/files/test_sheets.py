"""The same six lab results, as people type them."""

import re
from datetime import datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.errors import UserError
from tests.support.files import utc
from tests.support.sheets import CLEAN, RESULTS, SHEET, lab_from, results_of, typed, workbook

ROWS = [[time.date(), time.time(), value] for time, value in RESULTS]
HEADER = ["Date", "Time", "Mn"]
STAMPED = "{t:%Y-%m-%d %H:%M}"


def first_of_day(text, stand_in=""):
    return re.sub(r"2025-02-1\d(?=.(14|22):)", stand_in, text)


SAME = {
    "a date on a day's first row": first_of_day(SHEET),
    "ditto marks": first_of_day(SHEET, "〃"),
    "the date only in a day's first stamp": first_of_day(typed("Sampled;Mn", STAMPED + ";{v}")),
    "a row for the date": re.sub(r"(2025-02-1\d);", r"\1;;\n;", first_of_day(SHEET)),
    "an hour under an unknown name": typed("Pvm;Mn;Klo", "{t:%d.%m.%Y};{v};{t:%H.%M}"),
    "four digits": typed("Date;Time;Mn", "{t:%Y-%m-%d;%H%M};{v}"),
    "analysed before sampled": typed("Date analysed;Prise;Mn", "2025-02-15 0{n}:00;" + STAMPED + ";{v}"),
    "a constant date beside": typed("Printed;When;Mn", "2025-03-01;" + STAMPED + ";{v}"),
    "off specification": typed("Sampled;Mn;Status", STAMPED + ";{v};OK").replace("26050;OK", "26050;OOS"),
    "operators who take turns": typed("Sampled;By;Mn", STAMPED + ";op{t:%H};{v}"),
    "groups over names": typed("Sampled;;GPC;\nDate;Time;Mw;Mn", "{t:%Y-%m-%d;%H:%M};5;{v}"),
    "transposed, with units": "\n".join(
        ";".join(row)
        for row in zip(*(x.split(";") for x in SHEET.replace("n\n", "n\n;;g/mol\n").split()), strict=True)
    ),
    "merged dates": workbook([HEADER, *ROWS], merged=["A2:A4", "A5:A7"]),
    "merged stamps of a long sheet": workbook(
        [[None, "Sampled", "Test", "Result"]]
        + [[None, time, *test] for time, value in RESULTS for test in (("PDI", 2), ("Mn", value))],
        merged=[f"B{row}:B{row + 1}" for row in range(2, 14, 2)],
    ),
    "two header rows": workbook([["Date", "Time", "GPC"], [None, None, "Mn", "Mw"], *ROWS], ["C1:D1"]),
    "a struck value": workbook([HEADER, [*ROWS[0][:2], 31900], *ROWS], struck=["C2"]),
    "a struck row that has the day's date": workbook(
        [HEADER, *ROWS[:3], [*ROWS[3][:2], 31900], *([None, *row[1:]] for row in ROWS[3:])],
        struck=["A5", "B5"],
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_a_typed_sheet_gives_the_clean_results_without_a_warning(form):
    lab = lab_from(SAME[form])
    assert (results_of(lab), lab.warnings) == (CLEAN, [])


RETESTED = typed("id;Sampled;Mn", "S{n};" + STAMPED + ";{v}").replace("S2", "S2;2025-02-13 22:00;31900\nS2")
SAME_WITH_A_WARNING = {
    SHEET.replace("24760", "24760 (2nd run)"): r'line 4: .* followed by "\(2nd run\)", and is used',
    SHEET.replace("24760", "24760*"): "and is used",
    SHEET + "2025-02-15;06:30;31900 (invalid)\n": 'line 8: 1 of 7 values of "Mn" cannot be used',
    SHEET + "2025-02-15;06:30;25100/25300\n": "line 8: 1 of 7",
    RETESTED: 'line 5: sample "S2" has two different results, and the lower row is used',
    typed("Sampled;Mn;Status", STAMPED + ";{v};OK").replace("0;OK", "0;Hold", 1): '"Hold" under "Status"',
    typed("Date analysed;Mn", STAMPED + ";{v}"): "stands in for the earlier time of sampling",
    typed("Time;Prise;Mn", STAMPED + ";2025-02-12 0{n}:00;{v}"): 'any of "Time", "Prise" may be the time',
}


@pytest.mark.parametrize(
    ("content", "warning"), SAME_WITH_A_WARNING.items(), ids=SAME_WITH_A_WARNING.values()
)
def test_a_judgement_is_a_warning(content, warning):
    lab = lab_from(content)
    assert results_of(lab) == CLEAN
    assert re.search(warning, "\n".join(lab.warnings))


MIXED = "".join(
    f"{time};A;{value}\n{time + timedelta(minutes=5)};B;{value + 9000}\n" for time, value in RESULTS
)
DOUBTFUL = {
    "mostly about": workbook([HEADER, *ROWS, [datetime.fromisoformat("2025-02-15").date(), "06:30", 24.76]]),
    'column "Kessel" has "A", "B"': "Sampled;Kessel;Mn\n" + MIXED,
    "midnight is used": "Date;Mn\n2025-02-13;25100\n2025-02-14;25840\n",
    "line 5: 06:30 follows 22:00 under one date": re.sub("2025-02-14", "", SHEET),
}


@pytest.mark.parametrize("warning", DOUBTFUL)
def test_what_only_the_whole_column_shows_is_a_warning(warning):
    assert warning in "\n".join(lab_from(DOUBTFUL[warning]).warnings)


SWAPPED = [[datetime.fromisoformat("2025-12-02 06:30"), 1], ["13/02/2025 06:30", 2]]
REFUSED = {
    "day and month swapped": workbook([["Sampled", "Mn"], *SWAPPED]),
    '"Eingang", "Ausgang" may be the sampling time': typed(
        "Eingang;Ausgang;Mn", STAMPED + ";2025-03-0{n};{v}"
    ),
    '"Date In", "Date Out" may be': typed("Date;In;Out;Mn", "{t:%Y-%m-%d;%H:%M;%H}:45;{v}"),
    "may be 24.76 or 24760": SHEET.replace(";", ",").replace("24760", "24.760"),
    "Write the numbers out in full": SHEET.replace("Mn", "Mn (x1000)"),
    '2 columns could be "Mn"': typed("Sampled;Mn;Mn", STAMPED + ";{v};1"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_rivals_stop_the_reader(message):
    with pytest.raises(UserError, match=message):
        lab_from(REFUSED[message])


def test_a_change_of_notation_is_not_taken_for_swapped_dates():
    lab = lab_from("Sampled;Mn\n2025-02-11 06:30;1\n2025-02-12 06:30;2\n13/02/2025 06:30;3\n")
    assert results_of(lab) == [(utc(f"2025-02-{10 + n} 06:30"), n) for n in (1, 2, 3)]


def test_a_result_is_reported_after_midnight_under_its_samples_date():
    (row,) = lab_from("Date;Sampled;Reported;Mn\n2025-02-13;22:00;01:00;1\n").rows
    assert (row.sampled_at, row.reported_at) == (utc("2025-02-13 22:00"), utc("2025-02-14 01:00"))


CLOCKS = [
    "%H:%M",
    "%Hh%M",
    "%H h %M",
    "%H.%M",
    "%H%M",
    "%Hu%M",
    "%H.%M Uhr",
    "%I.%M %p",
    "%I:%M%p",
    "%H時%M分",
]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(
        st.tuples(st.integers(0, 4 * 1440), st.sampled_from(CLOCKS)),
        min_size=1,
        max_size=6,
        unique_by=lambda x: x[0],
    ),
    st.booleans(),
    st.booleans(),
)
def test_any_mix_of_clock_spellings_gives_the_times(entries, dated_once, transposed):
    times = [(RESULTS[0][0] + timedelta(minutes=minutes), form) for minutes, form in sorted(entries)]
    rows, last = [HEADER], None
    for time, form in times:
        rows.append(["" if dated_once and time.date() == last else str(time.date()), f"{time:{form}}", "7"])
        last = time.date()
    content = "\n".join(map(";".join, zip(*rows, strict=True) if transposed else rows))
    try:
        assert results_of(lab_from(content)) == [(utc(str(time)), 7) for time, _ in times]
    except UserError:  # 14.50 alone may be half past two
        assert all(re.fullmatch(r"\d\d\.(00|25|50)", row[1]) for row in rows[1:])


@pytest.mark.parametrize(
    ("row", "options"),
    [
        ("2025-02-14;06:00;R1;3", {"rows_where": {"Point": "R2"}}),
        ("2025-02-14;06:00;R2;3;x", {"skip_bad_rows": True}),
    ],
)
def test_a_date_counts_though_its_row_is_left_out(row, options):
    lab = lab_from(f"Date;Time;Point;Mn\n2025-02-13;06:00;R2;1\n{row}\n;08:00;R2;4\n", **options)
    assert results_of(lab) == [(utc("2025-02-13 06:00"), 1), (utc("2025-02-14 08:00"), 4)]


def test_a_shift_is_not_taken_for_a_time_with_an_offset():
    with pytest.raises(UserError, match='line 4: "2025-02-13 06:00-14:00"'):
        lab_from(SHEET.replace("22:00", "06:00-14:00", 1))
