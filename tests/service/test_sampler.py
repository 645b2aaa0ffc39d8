import itertools
import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simulator
from benchmarks.runs import plan_for, run_sensor, truth_of
from estimators import Frame
from plant_models import Variable
from service.config.loading import configure
from service.config.plan import BATCH_SIGNAL
from service.live.frame_builder import FrameBuilder, GapData
from service.sampling import Sampler
from service.sampling.signals import beyond_bounds
from service.sensing.laboratory import lab_result
from service.sensing.sensor import Sensor
from service.sources.source import Sample
from simulator.recording import tag_values

F_CW = 2  # its place among the model's inputs


def plan(**measurement):
    sensor = {
        "model": "mma_cstr",
        "interval": "10 s",
        "inputs": {"F_cw": {"unit": "L/h"}, "T_in": {"value": 70, "unit": "degC"}},
        "measurements": {"T": {"unit": "degC", **measurement}},
        "lab": {"Mn": {}},
    }
    return configure({"sensors": {"r": sensor}}, Path("config.toml")).one(None)


def frames(values, until, beats=(), **measurement):
    sampler = Sampler(plan(**measurement), start=0.0)
    for time, row in values:
        sampler.put(time, row)
    for time in beats:
        sampler.beat(time)
    return list(sampler.entries(until))


def readings(frames):
    return [None if math.isnan(f.readings[0]) else round(f.readings[0] - 273.15, 9) for f in frames]


@given(st.dictionaries(st.integers(1, 39), st.integers(0, 1000), max_size=12), st.randoms())
def test_inputs_are_their_mean_over_the_interval_in_any_order_of_arrival(changes, random):
    changes[0] = 100
    values = [(time, {"F_cw": value}) for time, value in changes.items()]
    random.shuffle(values)
    each_second = [changes[max(time for time in changes if time <= second)] for second in range(40)]
    made = frames(values, 40)
    assert [f.inputs[F_CW] * 1000 for f in made] == pytest.approx(
        [100, *np.reshape(each_second, (4, 10)).mean(1)], abs=1e-9
    )
    assert made[0].inputs[5] == pytest.approx(343.15)


def test_an_unchanged_value_counts_only_while_its_source_vouches_for_it():
    assert readings(frames([(0, {"T": 70}), (25, {"T": 71})], 40, beats=[8])) == [70, 70, None, 71, None]


def test_a_slow_analyser_counts_once_per_result():
    values = [(time, {"T": 70 + time // 30}) for time in range(0, 50, 10)]
    assert readings(frames(values, 40, beats=range(40), hold=False)) == [70, None, None, 71, None]
    assert readings(frames([(-900, {"T": 70})], 10, beats=range(10), hold=False)) == [None, None]


def test_a_bad_reading_is_missing_and_a_bad_input_holds_and_both_are_named():
    values = [(0, {"T": 70, "F_cw": 150}), (10, {"T": math.nan, "F_cw": 1e38}), (30, {"T": 71, "F_cw": 150})]
    made = frames(values, 30, beats=range(30))
    assert readings(made) == [70, None, None, 71]
    assert [frame.inputs[F_CW] for frame in made] == pytest.approx([0.15] * 4)
    assert [[fault.name for fault in frame.faults] for frame in made] == [
        [],
        ["F_cw", "T"],
        ["F_cw", "T"],
        [],
    ]


def test_an_input_beyond_the_model_is_named():
    (frame,) = frames([(0, {"T": 70, "F_cw": 5000})], 0)
    assert frame.faults[0] == ("F_cw", "it is outside the model's range, 0 to 1 m3/h")


def test_a_lab_result_comes_before_the_frame_at_which_it_is_reported():
    sampler = Sampler(plan(), start=0.0)
    sampler.put_lab(lab_result(plan(), "s", 0, 10, {"Mn": 1}))
    assert [isinstance(entry, Frame) for entry in sampler.entries(20)] == [True, False, True, True]


def test_a_gap_of_years_is_one_step():
    made = frames([(0, {"T": 70}), (1e9 + 3, {"T": 71})], 1e9 + 20)
    assert [frame.time for frame in made] == [0, 1e9 + 10, 1e9 + 20]


def test_a_batch_starts_from_the_inputs_that_were_written_with_its_switch():
    sensor = {"model": "mma_cstr", "interval": "10 s", "inputs": {"F_cw": {}}, "batch": {"column": "on"}}
    sampler = Sampler(configure({"sensors": {"r": sensor}}, Path("config.toml")).one(None), start=0.0)
    for time, flow, on in (0, 0.1, 0), (18, 0.2, 1), (25, 0.3, 1):
        sampler.put(time, {"F_cw": flow, BATCH_SIGNAL: on})
    assert [frame.inputs[F_CW] for frame in sampler.entries(30)] == pytest.approx([0.1, 0.1, 0.2, 0.25])


def test_a_silent_tag_counts_again_once_its_source_vouches_for_it():
    made = frames([(0, {"T": 70, "F_cw": 150})], 310, beats=[300, 310])
    assert "nothing has arrived" in made[-3].faults[0].reason
    assert (readings(made)[-3:], made[-1].faults) == ([None, 70, 70], ())


@pytest.mark.parametrize(("min_pause", "running"), [("0 s", "0101001000"), ("20 s", "0111111110")])
def test_a_pause_shorter_than_min_pause_does_not_end_a_batch(min_pause, running):
    sensor = {"model": "mma_cstr", "interval": "10 s", "batch": {"column": "on", "min_pause": min_pause}}
    sampler = Sampler(configure({"sensors": {"r": sensor}}, Path("config.toml")).one(None), start=0.0)
    for k, on in enumerate("0101001000"):
        sampler.put(10 * k, {BATCH_SIGNAL: float(on)})
    assert "".join(str(int(frame.running)) for frame in sampler.entries(90)) == running


def test_a_restored_sampler_keeps_its_values_but_follows_the_new_settings():
    def sampler(T_in, unit, min_pause):
        inputs = {"T_in": {"value": T_in}, "F_cw": {"unit": unit}, "F_I": {}}
        batch = {"column": "on", "min_pause": min_pause}
        sensor = {"model": "mma_cstr", "interval": "10 s", "inputs": inputs, "batch": batch}
        return Sampler(configure({"sensors": {"r": sensor}}, Path("config.toml")).one(None), start=0.0)

    old, new = sampler(340, "L/h", "0 s"), sampler(345, "L/min", "1 h")
    old.put(0, {"F_cw": 2, "F_I": 0.004, BATCH_SIGNAL: 1})
    list(old.entries(0))
    new.restore(old.state())
    new.put(10, {"F_cw": 2, BATCH_SIGNAL: 0})
    *_, frame = new.entries(20)
    inputs = dict(zip(plan().model.inputs, frame.inputs, strict=True))
    assert [inputs[name] for name in ("T_in", "F_cw", "F_I")] == pytest.approx([345, 0.12, 0.004])
    assert (frame.time, frame.running, frame.faults) == (20, True, ())


def flows(values, until):
    made = frames([(time, {"T": 70, "F_cw": flow}) for time, flow in values], until, beats=range(until))
    return [round(f.inputs[F_CW] * 1000, 6) for f in made], [bool(f.faults) for f in made]


@pytest.mark.parametrize("absurd", [9999, -9999, 1100, -30])
def test_an_input_beyond_the_model_holds_its_last_good_value_however_often_it_comes(absurd):
    values = [(0, 150), (5, absurd), (15, absurd), (25, absurd + 1), (40, 150), (50, 200)]
    assert flows(values, 60) == ([150] * 6 + [200], [False, True, True, True, False, False, False])


def test_an_input_that_starts_beyond_the_model_is_nominal_until_it_has_a_good_value():
    nominal = round(plan().model.inputs["F_cw"].nominal * 1000, 6)
    assert flows([(0, 9999), (10, 200)], 20) == ([nominal, nominal, 200], [True, False, False])


def test_a_marginal_overshoot_is_cut_to_the_bound():
    assert flows([(0, 150), (10, -5), (20, 1005)], 30) == ([150, 150, 0, 1000], [False] * 4)


@pytest.mark.parametrize(
    ("variable", "marginal", "beyond"),
    [
        (Variable(350, "K", bounds=(250, 450)), 451.5, 453),
        (Variable(76.85, "degC", bounds=(-23.15, 176.85)), 178.35, 179.85),
        (Variable(0, "%", bounds=(0, 100)), -1, -3),
        (Variable(1, bounds=(0, 1e6)), -0.05, -1),
        (Variable(1, bounds=(0, math.inf)), -0.05, -1),
    ],
)
def test_what_is_marginal_goes_by_range_and_size(variable, marginal, beyond):
    assert (beyond_bounds(marginal, variable), beyond_bounds(beyond, variable)) == (False, True)


def test_an_absurd_reading_is_left_out_and_not_cut():
    assert readings(frames([(0, {"T": 70}), (10, {"T": 9999}), (20, {"T": 71})], 20)) == [70, None, 71]


def test_four_values_of_9999_neither_move_the_estimates_nor_look_like_a_change():
    scenario = simulator.load_scenario("mma_cstr/healthy")
    sensor, instants = plan_for(scenario), list(itertools.islice(simulator.simulate(scenario, 0), 120))
    names = {signal.headers[0]: signal.name for signal in sensor.online}
    sampler = Sampler(sensor, start=0.0)
    for k, instant in enumerate(instants):
        row = {names[tag]: value for tag, value in tag_values(scenario, instant).items() if tag in names}
        sampler.put(instant.time, row | ({"F_I": 9999} if 60 <= k < 64 else {}))
    outcome = run_sensor(sensor, sampler.entries(instants[-1].time))
    assert outcome.column("C_I")[60:] == pytest.approx(truth_of(instants, "C_I")[60:], rel=0.05)
    assert [(alarm.kind, alarm.subject) for alarm in outcome.alarms] == [("sensor_fault", "F_I")]
    assert "good" not in {row.quality for row in outcome.published[60:64]}


HOUR = 3600


def silent_hours(rows, until, beats=(), interval="1 h"):
    """The hours at which a sensor with no measurement has a fault. `rows` are hours too."""
    sensor = {"model": "mma_cstr", "interval": interval, "inputs": {"F_cw": {}, "F_I": {}}, "lab": {"Mn": {}}}
    sampler = Sampler(configure({"sensors": {"r": sensor}}, Path("config.toml")).one(None), start=0.0)
    sampler.put(0, {"F_I": 0.003})  # a setpoint, never seen again
    for hour in rows:
        sampler.put(hour * HOUR, {"F_cw": 0.15})
    for hour in beats:
        sampler.beat(hour * HOUR)
    return [frame.time / HOUR for frame in sampler.entries(until * HOUR) if frame.faults]


def test_inputs_are_faulty_from_twenty_intervals_after_the_last_row_until_the_next():
    assert silent_hours([*range(0, 101, 2), 400, 402], 402) == list(range(121, 400))


def test_a_heartbeat_vouches_for_constant_inputs():
    assert silent_hours([0], 400, beats=range(401)) == []


def test_rows_may_be_much_further_apart_than_frames():
    assert silent_hours(range(0, 49, 8), 48, interval="5 min") == []
    assert silent_hours(range(0, 49, 8), 129, interval="5 min")[0] == pytest.approx(128 + 5 / 60)


def test_two_weeks_are_too_long_at_any_interval():
    assert silent_hours(range(0, 241, 48), 240 + 14 * 24, interval="24 h")[0] == 240 + 8 * 24
    # Here the gap is crossed in one step.
    assert silent_hours([0, 336], 336.1, interval="30 s") == [336]


def test_an_absurd_input_in_the_history_of_a_gap_holds_the_value_from_before_the_gap():
    tag = "ns=2;s=F_cw"
    settings = {"model": "mma_cstr", "interval": "10 s", "inputs": {"F_cw": {"tag": tag, "unit": "L/h"}}}
    sensor, sent = Sensor(configure({"sensors": {"r": settings}}, Path("config.toml")).one(None)), []
    sampler = Sampler(sensor.plan, start=0.0)
    sampler.put(0, {"F_cw": 123})
    sensor.handle(*sampler.entries(0))
    runner = SimpleNamespace(plan=sensor.plan, sensor=sensor, time=0.0, alarms=[], submit=sent.append)
    history = [Sample(tag, time, flow, time) for time, flow in ((-5, 9999), (15, 9999), (30, 200))]
    FrameBuilder(runner, "dcs").resume(GapData.of(history, [], [], 50.0, 3600.0, True))
    filled = sent[0].entry.frames
    assert [frame.inputs[F_CW] for frame in filled] == pytest.approx([0.123, 0.123, 0.123, 0.2])
    assert [bool(frame.faults) for frame in filled] == [True, True, False, False]


def test_frames_are_handed_on_when_due_however_often_the_feed_asks():
    tag = "ns=2;s=F_cw"
    settings = {"model": "mma_cstr", "interval": "3 s", "inputs": {"F_cw": {"tag": tag}}}
    sensor, sent = Sensor(configure({"sensors": {"r": settings}}, Path("config.toml")).one(None)), []
    runner = SimpleNamespace(plan=sensor.plan, sensor=sensor, time=-math.inf, alarms=[], submit=sent.append)
    builder = FrameBuilder(runner, "dcs", exact=True)
    builder.resume(GapData.of([], [Sample(tag, 0.0, 0.1, 0.0)], [], 0.0, 0.0, True))
    builder.put(Sample(tag, 4.5, 0.2, 4.5))
    for now in (tenths / 10 for tenths in range(100)):
        builder.beat(now)
        builder.advance(now)
        assert sent[-1].entry.time == now // 3 * 3
    assert [each.entry.inputs[F_CW] for each in sent] == pytest.approx([0.1, 0.1, 0.15, 0.2])
