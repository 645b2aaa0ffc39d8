"""The same two rows, written in many ways."""

import io
from datetime import datetime

import openpyxl
import pytest

from service.config.files import FileSettings
from service.errors import UserError
from service.sources.files import Wanted, open_data
from tests.support.files import F, T, data_from, notes_of, rows_of, utc, write

A, B = "2025-02-13 06:00:00", "2025-02-13 06:00:30"
EXPECTED = [(utc(A), {"T": 71.4, "F": 1234.5}), (utc(B), {"T": -0.5, "F": 12.0})]
BODY = f"{A},71.4,1234.5\n{B},-0.5,12\n"
CLEAN = "time,TI204,FI7\n" + BODY
WITH_UNITS = "time,TI204,FI7\n,°C,kg/h\n" + BODY

FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without its mark": CLEAN.encode("utf-16-le"),
    "code page": WITH_UNITS.encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "doubled carriage returns": CLEAN.replace("\n", "\r\r\n"),
    "zeros after a power cut": CLEAN + "\0" * 300,
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "stated separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": "time TI204 FI7\n" + BODY.replace(" ", "T").replace(",", "   "),
    "padding and letter case": f' Time , ti204 , "fi7"\n{A} , 71.4 , 1234.5\n  \n,,\n{B}, -0.5, 12 \n',
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "titles": "Reactor report\nExported,2025-02-14 10:00\nInterval,30\n\n# checked\n" + CLEAN,
    "header as a comment": "# " + CLEAN,
    "group, kind and unit rows": ",Reactor,Feed\ntime,TI204,FI7\n,PV,Value\n,(deg C),[kg / h]\n" + BODY,
    "units in names": "Time (UTC),TI204 [°C],FI7 (kg/h)\n" + BODY,
    "units in cells": f"time,T,F\n{A},71.4 °C,1234.5 kg/h\n{B},-0.5°C,12 kg/h\n",
    "summary rows": CLEAN + "Average,35.45,623.25\nEnd of report\n",
    "joined exports": f"time,T,F\n{A},71.4,1234.5\ntime,T,F\n{A},71.4,1234.5\n{B},-0.5,12\n",
    "newest first, time last": f"F,T,time\n12,-0.5,{B}\n1234.5,71.4,{A}\n",
    "row numbers": f",time,T,F\n0,{A},71.4,1234.5\n1,{B},-0.5,12\n",
    "date and time apart": "Date,Time,T,F\n" + BODY.replace(" ", ","),
    "date and time far apart": "Date,Shift,Time,T,F\n" + BODY.replace(" ", ",early,"),
    "a time of day with points": "Date,Time,T,F\n" + BODY.replace(" ", ",").replace(":", "."),
    "a time of day with its zone": "Date,Time,T,F\n2025-02-13,07:00+01:00,71.4,1234.5\n"
    "2025-02-13,07:00:30+01:00,-0.5,12\n",
    "a zone column": "Time,Zone,T,F\n2025-02-13 07:00,CET,71.4,1234.5\n2025-02-13 07:00:30,CET,-0.5,12\n",
    "the day again before the time": "Date,Timestamp,T,F\n" + BODY.replace("2025", "2025-02-13,2025"),
    "a zone twice": "Time,Zone,T,F\n" + BODY.replace("0,", "0Z,UTC,"),
    "a shift is no half of the day": "Time,Shift,T,F\n" + BODY.replace("0,", "0,PM,"),
    "two clocks in a row": f"Time UTC,Local time,T,F\n{A},2025-02-13 07:00,71.4,1234.5\n"
    f"{B},2025-02-13 07:00:30,-0.5,12\n",
    "another date": f"time,T,calibrated,F\n{A},71.4,2024-01-01,1234.5\n{B},-0.5,2024-01-01,12\n",
    "thousands and signs": f'time,T,F\n{A},7.14E+01,"1,234.5"\n{B},\u22120.5,\uff11\uff12\n',
    "continental thousands": f"time;T;F\n{A};7,14E+01;1.234,5\n{B};0,5-;12\n",
    "spaced thousands": f"time;T;F\n{A};71,4;1\xa0234,5\n{B};-0,5;12\n",
    "an unnamed empty field": f"Task\nDate;T;F\n{A}; 71.4;;1234.5\n{B}; -0.5;;12\n",
    "side by side": f"Date,TI204,,Date,FI7\n{A},71.4,,{B},12\n{B},-0.5,,{A},1234.5\n",
    "side by side, one block shorter": f"Date,T,Date,F\n{A},71.4,{A},1234.5\n{B},-0.5,,\n,,{B},12\n",
    "trend pairs": f"TI204 Time,TI204 ValueY,FI7 Time,FI7 ValueY\n{A},71.4,{B},12\n{B},-0.5,{A},1234.5\n",
    "tags on top": f"TI204,,FI7,\nTimestamp,Value,Timestamp,Value\n{A},71.4,{B},12\n{B},-0.5,{A},1234.5\n",
    "long, IP.21": "NAME,IP_TREND_TIME,IP_TREND_VALUE,IP_TREND_QSTATUS\nTI204,13-FEB-25 06:00:00,71.4,0\n"
    "TI204,13-FEB-25 06:00:30,-0.5,4\nFI7,13-FEB-25 06:00:00,1234.5,0\nFI7,13-FEB-25 06:00:30,12,Good\n",
    "long, Kepware": f"id,_NAME,_NUMERICID,_VALUE,_TIMESTAMP,_QUALITY\n"
    f"1,T,0,71.4,{A},192\n2,F,0,1234.5,{A},192\n"
    f"3,T,0,-0.5,{B},216\n4,F,0,12,{B},192\n5,Other,0,1,{B},0\n",
    "long, tags respelt": f"Tag,Time,Value,Unit\nTI204,{A},71.4,C\n ti204 ,{B},-0.5,C\n"
    f"FI7,{A},1234.5,KG/H\nFI7,{B},12,kg/h\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(tmp_path, form):
    assert rows_of(data_from(tmp_path, FORMS[form])) == EXPECTED


@pytest.mark.parametrize("encoding", ["cp1251", "gbk", "utf-8"])
def test_the_configured_name_picks_the_code_page(tmp_path, encoding):
    name = "温度" if encoding == "gbk" else "Температура"
    data = data_from(tmp_path, f"time,{name}\n0,1.5\n".encode(encoding), [Wanted("T", (name,), "K")])
    assert rows_of(data) == [(0, {"T": 1.5})]


def test_a_stray_byte_does_not_split_a_tag(tmp_path):
    content = "tag,time,value\nCafé,0,1\nCafé,1,2\nCafé,2,3\n".encode() + "Café,3,4\n".encode("cp1252")
    assert [row["Café"] for _, row in data_from(tmp_path, content, None).rows()] == [1, 2, 3, 4]


def test_settings_describe_a_file_without_a_header(tmp_path):
    content = f"{A},TI204,71.4\n{A},FI7,1234.5\n{B},TI204,-0.5\n{B},FI7,12\n"
    with pytest.raises(UserError, match="column_names"):
        data_from(tmp_path, content)
    settings = {"column_names": ["when", "what", "pv"], "tag_column": "what", "value_column": "pv"}
    assert rows_of(data_from(tmp_path, content, **settings)) == EXPECTED


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


SHEET = [
    [],
    [None, "time", "T", "F"],
    [None, datetime.fromisoformat(A), 71.4, "1.234,5"],
    [None, datetime.fromisoformat(B), "-0,5", 12],
]


def test_a_workbook_is_read_from_the_sheet_that_fits(tmp_path):
    data = data_from(tmp_path, workbook(Notes=[["Made on Monday"]], Empty=[], Data=SHEET))
    assert rows_of(data) == EXPECTED
    assert 'sheet "Data"' in notes_of(data)


def test_two_sheets_that_fit_need_a_choice(tmp_path):
    content = workbook(May=SHEET[:3], June=SHEET)
    with pytest.raises(UserError, match=r'"May", "June" all fit.*`sheet`'):
        data_from(tmp_path, content)
    assert rows_of(data_from(tmp_path, content, sheet="June")) == EXPECTED


def test_a_stored_number_is_exact_beside_typed_decimal_commas(tmp_path):
    data = data_from(tmp_path, workbook(Data=[["time", "T"], [0, "0,5"], [1, 1.234]]), [T])
    assert rows_of(data) == [(0, {"T": 0.5}), (1, {"T": 1.234})]


def test_errors_in_a_workbook_name_the_sheets_own_row(tmp_path):
    with pytest.raises(UserError, match="line 5"):
        data_from(tmp_path, workbook(Data=[*SHEET, [None, "31st", 1, 2]]))


def test_a_far_corner_cell_is_refused_before_it_is_loaded(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(UserError, match="over the limit"):
        open_data([tmp_path / "far.xlsx"], None, FileSettings())


def test_files_on_different_clocks_are_merged(tmp_path):
    paths = [
        write(tmp_path, "time;T\n13.02.2025 07:01:30;71,4\n13.02.2025 07:02:00;-0,5\n", "Probe.DAT"),
        write(tmp_path, f"t_stamp,F\n{utc(A) * 1000:.0f},1234.5\n{utc(B) * 1000:.0f},12\n"),
    ]
    with pytest.raises(UserError, match=r"Probe\.DAT: its times have no zone.*time_zone"):
        open_data(paths, [T, F], FileSettings())
    named = {"*.dat": {"time_zone": "Europe/Berlin", "clock_offset": "-90 s"}}
    assert rows_of(open_data(paths, [T, F], FileSettings(named=named))) == EXPECTED


def test_one_run_is_picked_from_a_stacked_file(tmp_path):
    path = write(tmp_path, "batch,time,T\nA,60,1\n,120,2\nB,60,3\nB,120,4\n")
    settings = FileSettings(run_column="batch", from_time_zero=True)
    with pytest.raises(UserError, match='runs "A", "B"'):
        open_data([path], [T], settings)
    data = open_data([path.with_name("data.csv#A")], [T], settings)
    assert rows_of(data) == [(0, {"T": 1}), (60, {"T": 1}), (120, {"T": 2})]


@pytest.mark.parametrize(
    ("heading", "message"),
    [
        ("batch,time,F,T\n", "line 3: a second, different header"),
        ("batch,time,T,F\n,,K,\n", 'line 4: .* "K"'),
    ],
)
def test_a_picked_run_is_checked_against_the_header_above_it(tmp_path, heading, message):
    content = f"batch,time,T,F\nA,0,1,2\n{heading}B,0,3,4\n"
    assert rows_of(data_from(tmp_path, content, rows_where={"batch": "A"})) == [(0, {"T": 1, "F": 2})]
    with pytest.raises(UserError, match=message):
        data_from(tmp_path, content, rows_where={"batch": "B"})


def test_only_the_first_of_several_files_gives_the_values_at_time_zero(tmp_path):
    paths = [write(tmp_path, "time,T\n60,1\n", "a.csv"), write(tmp_path, "time,T\n120,2\n", "b.csv")]
    data = open_data(paths, [T], FileSettings(from_time_zero=True))
    assert rows_of(data) == [(0, {"T": 1}), (60, {"T": 1}), (120, {"T": 2})]


def test_a_sensor_without_online_signals_gets_the_times(tmp_path):
    assert rows_of(data_from(tmp_path, "sampled_at,Mn\n0,1\n60,2\n", [])) == [(0, {}), (60, {})]
