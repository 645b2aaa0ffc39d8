"""A short use of each dependency. `make check-lowest` runs this on the lowest declared versions."""

import subprocess
import sys

import pandas as pd
import pytest

import polysense
from service.cli.app import app
from tests.support.product import Running, wait_for
from tests.support.sheets import CLEAN, RESULTS, lab_from, results_of, workbook
from tests.support.site import configure


def test_every_command_shows_its_help(command):
    for name in (each.callback.__name__ for each in app.registered_commands):
        assert name in command("--help")
        assert "Usage" in command(name, "--help")
    assert "Missing argument" in command("serve", status=2)


def test_the_list_of_commands_loads_no_heavy_library():
    heavy = {"asyncua", "casadi", "fastapi", "numpy", "pint", "pydantic"}
    code = f"import service.cli.app, sys; print(sys.modules.keys() & {heavy})"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_the_demo_gives_an_estimate():
    with Running("demo", "--port", 0) as demo, demo.client() as http:
        demo.said("first estimate")
        wait_for(lambda: http.get("/readyz").is_success)
        assert 300 < http.get("/api/v1/sensors/r101/estimate").json()["values"]["T"]["value"] < 400
        assert "polysense_estimate{" in http.get("/metrics").text
        for path in "/", "/docs", "/openapi.json", "/api/v1/sensors/r101/history":
            assert http.get(path).status_code == 200, path
        assert "Traceback" not in demo.log


@pytest.mark.filterwarnings("ignore:There was no --lab")
@pytest.mark.parametrize("parquet", [False, True])
def test_the_library_replays_and_reports(tmp_path, parquet):
    times = pd.date_range("2025-01-01", periods=30, freq="s", tz="UTC", name="time")
    data = pd.DataFrame({"power": 1.0, "T": [304 + 0.1 * (-1) ** k for k in range(30)]}, times)
    data.reset_index().to_parquet(file := tmp_path / "data.parquet")
    result = polysense.replay(configure(tmp_path), file if parquet else data, progress=False)
    assert result.estimates["T"].tolist() == pytest.approx([304] * 30, abs=0.2)
    assert result.plot("T").data
    result.write_report(report := tmp_path / "report.html")
    assert "plotly" in report.read_text(encoding="utf-8")


def test_a_workbook_is_read():
    assert results_of(lab_from(workbook([["Sampled", "Mn"], *RESULTS], struck=["B7"]))) == CLEAN[:-1]
