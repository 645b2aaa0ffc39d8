"""What each key of a scenario does, on a tank whose answer is known."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from simulator import ScenarioError, record, simulate
from simulator.noise import stream, unit_noise, wandering
from simulator.schema import Noise, Wander


def column(instants, group, name):
    return np.array([getattr(instant, group)[name] for instant in instants])


def test_a_step_acts_from_its_own_instant_in_its_own_unit(tank):
    run = list(simulate(tank('inputs.T_in = { unit = "degF", changes = [{ at = "5 s", by = 18 }] }')))
    time = np.arange(21)
    assert [instant.time for instant in run] == list(time)
    assert_allclose(column(run, "inputs", "T_in"), np.where(time < 5, 300, 310))
    assert_allclose(column(run, "truth", "T"), 310 - 10 * np.exp(-0.1 * (time - 5).clip(0)), rtol=1e-8)


def test_a_hidden_change_moves_the_plant_but_not_the_tag(tank):
    last = list(simulate(tank('inputs.T_in.changes = [{ at = "0 s", to = 310, hidden = true }]')))[-1]
    assert last.inputs["T_in"] == 300
    assert last.truth["T"] == pytest.approx(310 - 10 * math.exp(-2))


def test_ramps_exponentials_and_steps_compose(tank):
    changes = """parameters.k.changes = [
        { at = "0 s", to = 0.5, over = "4 s" }, { at = "2 s", times = 2 },
        { at = "10 s", to = 0, time_constant = "5 s" }]"""
    k = column(simulate(tank(changes)), "truth", "k")
    assert_allclose(k[[0, 1, 2, 4, 10, 15]], [0.1, 0.2, 0.6, 1, 1, 1 / math.e])


def test_a_repeating_scenario_repeats_its_changes_and_keeps_its_state(tank):
    scenario = tank('repeat = true\ninputs.T_in.changes = [{ at = "10 s", to = 310 }]')
    run = list(itertools.islice(simulate(scenario), 41))
    assert list(column(run, "inputs", "T_in")[[9, 10, 19, 20, 30, 40]]) == [300, 310, 310, 300, 310, 300]
    assert run[21].truth["T"] == pytest.approx(300 + 10 * (1 - 1 / math.e) * math.exp(-0.1))


def test_a_steady_start(tank):
    first = next(simulate(tank('start = "steady"\ninputs.T_in.value = 320')))
    assert first.truth["T"] == pytest.approx(320)


def test_bias_and_spikes_touch_only_the_reading(tank):
    errors = 'measurements.T = { bias = [{ at = "3 s", by = 1 }], spikes = [{ at = "2 s", by = 9 }] }'
    run = list(simulate(tank(errors)))[:5]
    assert list(column(run, "readings", "T")) == [300, 300, 309, 301, 301]
    assert set(column(run, "truth", "T")) == {300}


def test_a_seed_repeats_and_one_noise_does_not_disturb_another(tank):
    one, two = tank("measurements.T.noise = 1"), tank("measurements = { age.noise = 1, T.noise = 1 }")
    first = column(simulate(one, 3), "readings", "T")
    assert (first == column(simulate(two, 3), "readings", "T")).all()
    assert (first != column(simulate(one, 4), "readings", "T")).all()


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, stats.norm.cdf),
        ({"distribution": "gamma"}, stats.gamma(2, -math.sqrt(2), 1 / math.sqrt(2)).cdf),
        (
            {"distribution": "mixture"},
            lambda x: 0.9 * stats.norm.cdf(x * 3.4**0.5) + 0.1 * stats.norm.cdf(x * 3.4**0.5 / 5),
        ),
        ({"redraw": 1.0}, stats.truncnorm(-1, 1).cdf),
    ],
)
def test_noise_has_its_distribution(settings, expected):
    draws = list(itertools.islice(unit_noise(Noise(std=1, **settings), stream(0, "test")), 20_000))
    assert stats.kstest(draws, expected).pvalue > 0.001


def test_clipped_noise_piles_up_at_its_limit():
    draws = np.fromiter(unit_noise(Noise(std=1, clip=1.0), stream(0, "test")), float, 20_000)
    assert abs(draws).max() == 1 and (abs(draws) == 1).mean() == pytest.approx(0.317, abs=0.01)


def test_wander_has_its_spread_and_memory():
    offsets = wandering(Wander(std="10 %", time_constant="5 s"), 20, 1, stream(0, "test"))
    draws = np.fromiter(offsets, float, 20_000)
    assert draws.std() == pytest.approx(2, rel=0.05)
    assert np.corrcoef(draws[5:], draws[:-5])[0, 1] == pytest.approx(1 / math.e, abs=0.04)


def test_state_noise_is_per_interval_and_in_the_entrys_unit(tank):
    walk = 'duration = "1000 s"\nparameters.k.value = 0\nstates.T = { unit = "mK", noise = 100 }'
    assert np.diff(column(simulate(tank(walk)), "truth", "T")).std() == pytest.approx(0.1, rel=0.1)


def lab_times(scenario):
    results = [(instant.time, result) for instant in simulate(scenario) for result in instant.lab]
    assert all(result.reported_at == time for time, result in results)
    return [(result.sampled_at, result.reported_at) for _, result in results]


def test_the_lab_reports_late_what_was_true_at_sampling(tank):
    scenario = tank('lab = { first = "2 s", every = "5 s", delay = "7 s", assays.age = {} }')
    assert lab_times(scenario) == [(2, 9), (7, 14), (12, 19)]
    assert [result.values["age"] for instant in simulate(scenario) for result in instant.lab] == [2, 7, 12]


def test_without_a_schedule_each_result_starts_the_next_sample(tank):
    times = lab_times(tank('duration = "60 s"\nlab = { delay = ["2 s", "5 s"], assays.T = {} }'))
    assert {reported - sampled for sampled, reported in times} == {2, 5}
    assert all(before[1] == after[0] for before, after in itertools.pairwise(times))


def test_a_controller_reaches_its_setpoint_within_its_limits(tank):
    loop = """duration = "200 s"
        measurements.T.unit = "degC"
        [inputs.T_in]
        controller = { measurement = "T", setpoint = 36.85, gain = 5, integral_time = "10 s", high = 315 }"""
    run = list(simulate(tank(loop)))
    assert column(run, "inputs", "T_in").max() == 315
    assert run[-1].truth["T"] == pytest.approx(310, abs=1e-4)
    assert column(run, "truth", "T").max() < 310.1  # no wind-up


def test_bad_and_frozen_tags_leave_the_plant_alone(tank):
    faults = """measurements.age = {}
        faults = [{ kind = "frozen", variable = "age", at = "2 s", lasts = "3 s" },
                  { kind = "bad", variable = "age", at = "7 s", lasts = "1 s" },
                  { kind = "frozen", variable = "age", at = "9 s" },
                  { kind = "bad", variable = "T_in", at = "1 s", lasts = "1 s" }]"""
    run = list(simulate(tank(faults)))[:11]
    assert_allclose(column(run, "readings", "age"), [0, 1, 2, 2, 2, 5, 6, np.nan, 8, 9, 9])
    assert_allclose(column(run, "inputs", "T_in")[:3], [300, np.nan, 300])
    assert set(column(run, "truth", "T")) == {300}


def test_each_batch_starts_afresh_and_is_sampled_only_while_it_runs(tank):
    scenario = tank("""states.T.initial = 290
        inputs.T_in.controller = { measurement = "T", setpoint = 305, gain = 1, integral_time = "10 s" }
        batch = { every = "8 s", length = "6 s" }
        lab = { first = "1 s", every = "2 s", delay = "4 s", assays.T = {} }""")
    run = list(simulate(scenario))
    assert [instant.truth for instant in run[8:16]] == [instant.truth for instant in run[:8]]
    assert [row["R101.BATCH.RUNNING"] for _, row in record(scenario).rows][4:10] == [1, 1, 0, 0, 1, 1]
    assert [sampled for sampled, _ in lab_times(scenario)] == [1, 3, 5, 9, 11, 13]


def test_a_lab_that_never_reports_does_not_hang_a_recording(tank):
    idle = """repeat = true
        batch = { every = "10 s", length = "5 s" }
        lab = { first = "6 s", every = "10 s", delay = "1 s", assays.T = {} }"""
    assert next(iter(record(tank(idle)).lab))[2] == {}


def test_where_guards_a_division_as_it_does_in_the_estimators(tank):
    assert list(column(simulate(tank()), "truth", "safe")[:3]) == [7, 1, 0.5]


def test_a_plant_that_blows_up_is_explained(tank):
    with pytest.raises(ScenarioError, match=r"cannot be simulated beyond (9|10) s"):
        list(simulate(tank('model = "base/tank.py:explosive"')))
