"""The command that reruns the papers' studies, and the one figure that the default settings promise."""

import runpy
import sys

import pytest

from benchmarks.papers.study import rms, trial
from tests.support.product import read_csv


def test_a_study_writes_its_tables_and_plot(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(sys, "argv", ["papers", "lu-drift", "--seeds", "1", "--out", str(tmp_path)])
    runpy.run_module("benchmarks.papers", run_name="__main__")
    errors = {
        (r["Study"], r["Estimator"]): float(r["Minutes 11-60"]) for r in read_csv(tmp_path / "lu-drift.csv")
    }
    assert errors["2", "bayes"] == pytest.approx(0.013, rel=0.5)
    assert errors["2", "bayes, reset"] > errors["2", "bayes"]
    assert "| 2 | ekf | 1 |" in (tmp_path / "lu-drift.md").read_text(encoding="utf-8")
    assert (tmp_path / "lu-drift.png").read_bytes().startswith(b"\x89PNG")


def test_estimating_the_initiators_efficiency_cuts_the_error_of_a_mismatched_model():
    learned = trial("styrene_solution_cstr/estimate_f", 0, alarms=None)
    fixed = trial("styrene_solution_cstr/mismatch45", 0)
    assert rms(learned.percent("Mw")) < 3
    assert rms(fixed.percent("Mw")) == pytest.approx(9.5, rel=0.1)
