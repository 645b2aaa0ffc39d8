"""Published files, untouched, against the counts that are known for them."""

import math

import pytest

from service.config.files import FileSettings
from service.sources.files import Wanted, open_data, read_lab
from tests.support.files import MEASURED, needs_measured_data, notes_of, utc

pytestmark = needs_measured_data


def wanted(**units):
    return [Wanted(name, (name,), unit) for name, unit in units.items()]


@pytest.mark.parametrize(("run", "count"), [("step_50", 901), ("sin_5_50", 901), ("sin_2_50", 900)])
def test_tclab(run, count):
    data = open_data([MEASURED / f"tclab/validation_experiment_env_2_{run}_run_1.csv"], None, FileSettings())
    assert (data.names, data.elapsed) == (["T1", "T2", "Q1", "Q2"], True)
    assert [len(row) for _, row in data.rows()] == [4] * count


@pytest.mark.parametrize(
    ("run", "start", "samples", "hours"),
    [
        ("F4", "2020-11-24 10:06", 20, 26),
        ("F5", "2020-11-30 10:16", 22, 26),
        ("F8", "2020-12-14 09:43", 25, 49),
    ],
)
def test_yeast(run, start, samples, hours):
    folder = MEASURED / "yeast" / run
    signals = wanted(Concentration="%", Pressure="bar", TEMP="degC", AIRSP="L/min", BASET="mL")
    data = open_data([folder / "CO2.dat", folder / "online.CSV"], signals, FileSettings())
    gas = [(time, row) for time, row in data.rows() if "Concentration" in row]
    assert len(gas) == len((folder / "CO2.dat").read_bytes().splitlines()) - 2
    assert all(58 <= later[0] - earlier[0] <= 62 for earlier, later in zip(gas, gas[1:], strict=False))  # noqa: RUF007
    assert all(0.9 < row["Pressure"] < 1.1 for _, row in gas)
    assert all(20 < row["TEMP"] < 35 for _, row in data.rows() if "TEMP" in row)
    assert round((data.end - utc(start)) / 3600) == hours
    assert len(open_data([folder / "online.CSV"], None, FileSettings()).names) == 44  # and the time
    lab = read_lab(folder / "offline.csv", wanted(cX="g/L", cS="g/L", cE="g/L"), FileSettings(), False)
    assert sum(row.sampled_at > utc(start) for row in lab.rows) == samples


def test_mma():
    counts = {"JL1": 5, "JL2": 7, "JL4": 6, "JL6": 7, "JL7": 8, "JL8": 8, "JL9": 8, "JL10": 8}
    assays, settings = wanted(X="", Mn="g/mol", Mw="g/mol"), FileSettings(run_column="Experiment")
    labs = {run: read_lab(MEASURED / f"mma/PMMAordered.xlsx#{run}", assays, settings, True) for run in counts}
    assert {run: len(lab.rows) for run, lab in labs.items()} == counts


def test_wincc_log():
    data = open_data([MEASURED / "exports/ir_test.csv"], None, FileSettings())
    values = [value for _, row in data.rows() for value in row.values()]
    assert (len(data.names), len(values), sum(map(math.isnan, values))) == (9, 9 * 439, 146)
    assert data.format_time(data.start) == "2025-11-10T00:00:57"
    assert "3,957 rows" in notes_of(data)
    assert '6 rows dropped: marker "$RT_OFF$"' in notes_of(data)


def test_cedex_archive():
    lab = read_lab(MEASURED / "exports/roche_cedex_bioht_v5_example01.txt", None, FileSettings(), False)
    assert sum(len(row.values) for row in lab.rows) == 160
    assert [row.below for row in lab.rows if row.below] == [{"PYRB": 8.706}] * 8
