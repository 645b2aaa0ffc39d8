import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators import Frame
from estimators.assays import LabSample
from estimators.checkpoint import CheckpointError, dumps, loads
from estimators.timeline import Timeline


def frame(time, value=0.0):
    return Frame(float(time), np.array([value]), np.empty(0))


def digest(state, frame, events):
    """Depends on every frame and event, and on their order."""
    return hash((state or 0, frame.time, frame.inputs[0], *((event.time, event.id) for event in events)))


def timeline_of(frames, events=(), horizon=1e9):
    timeline = Timeline(digest, horizon)
    for event in events:
        timeline.put(event)
    for each in frames:
        timeline.append(each)
    return timeline


@given(st.randoms(use_true_random=True))
def test_any_edits_and_any_pauses_end_as_if_all_had_been_known_on_time(random):
    timeline, frames, events = Timeline(digest, horizon=40), {}, {}
    for now in range(0, 160, 2):
        frames[now] = frame(now)
        timeline.append(frames[now])
        action, time = random.choice("-.....prf"), max(0, now - random.randint(0, 40))
        name = random.choice("abcdefgh") + str(now // 20)
        # An event that has become final cannot be replaced.
        if action == "p" and (name not in events or events[name].time > timeline.final_until):
            events[name] = LabSample(name, time, {})
            timeline.put(events[name])
        elif action == "r" and timeline.remove(name):
            del events[name]
        elif action == "f":
            frames[time] = frame(time, 1.0)
            timeline.fill([frames[time]])
        elif action == "-":
            timeline = Timeline(digest, 40, loads(dumps(timeline.past)))
        list(zip(range(random.randint(0, 20)), timeline.revise(), strict=False))
        if not timeline.settled and timeline.past.checkpoints[-1][0] < now - 20:
            list(timeline.revise())
    list(timeline.revise())
    assert timeline.head == timeline_of([frames[time] for time in sorted(frames)], events.values()).head


def test_a_day_of_seconds_needs_few_checkpoints_and_reruns_start_close():
    timeline = timeline_of(map(frame, range(150_000)), horizon=86400)
    assert len(timeline.past.checkpoints) < 100
    assert 86400 <= len(list(timeline.past.frames.after())) < 1.3 * 86400
    for age in 5, 300, 86400:
        timeline.put(LabSample(str(age), timeline.now - age, {}))
        assert age < len(list(timeline.revise())) <= 1.25 * age + 2
    assert not timeline.reaches(timeline.now - 86401)


def test_time_never_goes_backwards():
    with pytest.raises(ValueError, match="does not follow"):
        timeline_of([frame(2), frame(1)])


@pytest.mark.parametrize(
    "data", [b"", b'{"os.system":[["command","true"]]}', b'{"array":["O",[1],"AAAAAAAAAAA="]}']
)
def test_a_checkpoint_builds_only_known_types(data):
    with pytest.raises(CheckpointError):
        loads(data)
