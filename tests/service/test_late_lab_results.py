import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import simulator
from benchmarks.runs import entries_of, plan_for, run_sensor, simulated, truth_of
from estimators import Frame
from estimators.assays import LabSample
from estimators.methods import Method
from estimators.tracker import Tracker
from service.sensing.entries import Withdrawal
from service.sensing.laboratory import lab_result
from tests.support import linear

SCENARIO = simulator.load_scenario("mma_cstr/demo")
PLANS = {name: plan_for(SCENARIO, estimator=name) for name in ("ukf", "ekf")}
INSTANTS = simulated(SCENARIO, 0)[:41]
FRAMES = [entry for entry in entries_of(SCENARIO, PLANS["ukf"], INSTANTS) if isinstance(entry, Frame)]


def result(name, time, factor=1.0):
    true = np.interp(time, [frame.time for frame in FRAMES], truth_of(INSTANTS, "Mn"))
    return lab_result(PLANS["ukf"], name, float(time), float(time), {"Mn": true * factor})


def arriving(*timed):
    """The frames, with each (time, entry) among them."""
    return [e for _, e in sorted([*timed, *((f.time, f) for f in FRAMES)], key=lambda pair: pair[0])]


def numbers(rows):
    return np.array([row.estimate[1:] for row in rows])


@settings(max_examples=25)
@given(
    name=st.sampled_from(list(PLANS)),
    samples=st.lists(
        st.tuples(st.integers(0, 120), st.integers(0, 2000), st.floats(0.98, 1.02)), min_size=1, max_size=5
    ),
)
def test_any_order_and_delay_end_as_on_time(name, samples):
    results = [(result(f"s{i}", 10 * at, factor), delay) for i, (at, delay, factor) in enumerate(samples)]
    on_time = run_sensor(PLANS[name], arriving(*((r.sampled_at, r) for r, _ in results)))
    late = run_sensor(PLANS[name], arriving(*((r.sampled_at + delay, r) for r, delay in results)))
    assert numbers(late.revised) == pytest.approx(numbers(on_time.published), rel=1e-9)
    assert [row.estimate.time for row in late.published] == [frame.time for frame in FRAMES]
    assert {record.status for record in late.lab.values()} == {"applied"}


def test_a_late_result_revises_the_past_but_not_what_was_published():
    without = run_sensor(PLANS["ukf"], FRAMES)
    late = run_sensor(PLANS["ukf"], arriving((900, result("s", 600))))
    assert (numbers(late.published[:30]) == numbers(without.published[:30])).all()
    assert (numbers(late.revised[:20]) == numbers(without.revised[:20])).all()
    truth = truth_of(INSTANTS, "Mn")
    assert late.column("Mn", view="revised")[20] == pytest.approx(truth[20], rel=0.02)
    assert without.column("Mn")[20] > 1.15 * truth[20]
    assert late.lab["s"].expected["Mn"][0] == without.column("Mn")[20]


def test_a_withdrawn_result_leaves_no_trace():
    outcome = run_sensor(PLANS["ukf"], arriving((700, result("s", 615)), (1000, Withdrawal("s"))))
    assert (numbers(outcome.revised) == numbers(run_sensor(PLANS["ukf"], FRAMES).published)).all()
    assert outcome.lab["s"].status == "withdrawn"


def test_results_out_of_reach_are_too_old_and_those_ahead_are_pending():
    entries = arriving((0, result("before", -60)), (1000, result("old", 100)), (1000, result("ahead", 5000)))
    outcome = run_sensor(plan_for(SCENARIO, max_lab_delay="10 min"), entries)
    statuses = {name: record.status for name, record in outcome.lab.items()}
    assert statuses == {"before": "too_old", "old": "too_old", "ahead": "pending"}
    assert "max_lab_delay is 10 min" in outcome.lab["old"].reason


def test_a_sample_between_frames_is_applied_at_its_own_time():
    first, second = (
        Frame(0.0, np.ones(1), np.array([1.1, 5, np.nan])),
        Frame(60.0, np.ones(1), np.array([2, 6, np.nan])),
    )
    tracker = Tracker(linear.SETUP, Method.named("ukf"))
    track = tracker.advance(tracker.advance(None, first, ()), second, [LabSample("s", 17.0, {"b": 1.9})])
    *_, (x, P, _) = linear.kalman([first, Frame(17.0, np.ones(1), np.array([np.nan, np.nan, 1.9])), second])
    assert track.belief.mean == pytest.approx(x, abs=1e-6)
    assert track.belief.covariance == pytest.approx(P, abs=1e-6)


def test_a_result_below_a_limit_counts_only_if_we_thought_otherwise():
    frame, tracker = Frame(0.0, np.ones(1), np.full(3, np.nan)), Tracker(linear.SETUP, Method.named("ukf"))

    def b_after(limit):
        return tracker.advance(None, frame, [LabSample("s", 0.0, {"b": limit}, below=("b",))]).belief.mean[1]

    assert b_after(limit=3.0) == 2.0
    assert 0.25 < b_after(limit=0.5) < 0.4
