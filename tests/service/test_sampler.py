import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators import Frame
from service.config.loading import configure
from service.config.plan import BATCH_SIGNAL
from service.sampling import Sampler
from service.sensing.laboratory import lab_result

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
