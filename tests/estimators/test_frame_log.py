"""The packed log against a plain dict of frames."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from estimators import Frame
from estimators.checkpoint import dumps, loads
from estimators.frame_log import FrameLog
from estimators.values import Fault

STEADY = np.array([1.0, 2.0])
RANGES = st.builds(range, st.integers(0, 1400), st.integers(0, 1400), st.sampled_from([1, 2, 97]))


def frame(time, version=0):
    inputs = STEADY if time < 600 else STEADY * time
    faults = (Fault("T", "it is bad"),) * (time % 700 == 0)
    return Frame(float(time), inputs, np.array([time, version, np.nan]), faults, running=time < 1300)


@settings(max_examples=20)
@given(st.lists(RANGES, max_size=3), st.integers(-1, 1400))
def test_it_gives_back_what_was_put_in(fills, since):
    log, plain = FrameLog(), {time: frame(time) for time in range(0, 1401, 2)}
    for each in plain.values():
        log.append(each)
    for version, times in enumerate(filter(None, fills), 1):
        log.put([frame(time, version) for time in times])
        plain |= {time: frame(time, version) for time in times}
    log = FrameLog.of(loads(dumps(log.packed())))
    expected = [dumps(plain[time]) for time in sorted(plain)]
    assert [*map(dumps, log.backwards())] == expected[::-1]
    log.forget(since)
    assert [*map(dumps, log.after(since))] == expected[sum(time <= since for time in plain) :]
    assert sum(each.time <= since for each in log.after()) <= 256


def test_only_the_blocks_that_change_are_made_anew():
    log = FrameLog()
    for time in range(1000):
        log.append(frame(time))
    before = log.packed()
    log.put([frame(300, version=1)])
    assert [new is old for new, old in zip(log.packed(), before, strict=True)] == [True, False, True, False]
