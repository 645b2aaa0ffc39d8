import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from plant_models.units import UnitError, conversion, seconds


@pytest.mark.parametrize(
    ("value", "source", "target", "expected"),
    [
        (25, "degC", "K", 298.15),
        (212, "degF", "degC", 100),
        (25, "°C", "K", 298.15),
        (1000, "L/min", "m3/h", 60),
        (1, "m³/h", "L/h", 1000),
        (3600, "kJ/(h m2 K)", "W/(m2 K)", 1000),
        (1, "g/mol", "kg/kmol", 1),
        (50, "%", "", 0.5),
        (2, "-", "", 2),
        (50, "wt%", "", 0.5),
        (1, "t/h", "kg/h", 1000),
        (1, "short_ton/h", "lb/h", 2000),
        (1, "oil_bbl", "gal", 42),
        (60, "rpm", "rps", 1),
    ],
)
def test_converts(value, source, target, expected):
    assert conversion(source, target)(value) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        ("kg/h", "K", '"K" or "degC"'),
        ("C", "K", '"K" or "degC"'),
        ("K", "", "a plain number"),
        ("m3/", "m3", "not a known unit"),
        ("wt %", "mol%", "cannot be converted"),
        ("dB", "", "not proportional"),
        ("ton/h", "kg/h", "short_ton"),
        ("Tons/h", "kg/h", "short_ton"),
        ("mt/h", "kg/h", "1000 kg"),
        ("bbl/d", "m3/h", "oil_bbl"),
        ("gr/L", "g/L", "grain"),
        ("Mlb/h", "kg/h", "klb"),
        ("MBtu/h", "kW", "kBtu"),
        ("rpm", "1/min", "radians"),
        ("deg", "%", "radians"),
    ],
)
def test_refuses(source, target, message):
    with pytest.raises(UnitError, match=message):
        conversion(source, target)


def test_reads_durations():
    assert [seconds(text) for text in ("30 s", "1.5min", " 12 h ", "100 ms")] == [30, 90, 43200, 0.1]
    for text in "30", "5 m", "-1 s", "nan s", "":
        with pytest.raises(UnitError, match="not a duration"):
            seconds(text)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.text("kgmhsKL%/()*^-. 0239", max_size=7))
def test_any_text_converts_or_is_refused(text):
    try:
        assert conversion(text, "kg/h").factor > 0
    except UnitError as error:
        assert text in str(error)
