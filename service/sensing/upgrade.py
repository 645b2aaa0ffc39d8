"""Brings the memory of a sensor that was stored in format 1 up to date, with what it had learned.

Its beliefs lack the sources of error, which are added at their priors. Its detector's memory is dropped.
"""

import dataclasses
import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from estimators import Frame
from estimators.assays import LabSample
from estimators.checkpoint import retired
from estimators.hypotheses.explanations import Outlier
from estimators.hypotheses.findings import Finding, Findings
from estimators.system import Quantity
from estimators.timeline import Past
from estimators.tracker import Track, Tracker
from estimators.values import Belief
from service.config.plan import SensorPlan
from service.sensing.carrying import MemoryLayout, Positions, run_for
from service.sensing.changes import KINDS
from service.sensing.entries import Backfill, Entry
from service.sensing.updates import Alarm, LabRecord

if TYPE_CHECKING:
    from service.sensing.sensor import Memory

retired("Case", "Cause", "Change", "Changes", "Far", "Inquiry", "Noise", "Rival", "Spell", "Start")
retired("Sums", "Surprise", "Watch")


def upgrade(past: Past[Track], alarms: Collection[Alarm], lab: Iterable[LabRecord], tracker: Tracker) -> None:
    """In place, for a sensor whose settings are unchanged. A `past` of a later format is left alone."""
    head, last = past.head, past.frames.last
    if not (head and last and head.belief and not head.detector):
        return
    # Only a record's reason says which of its assays were held back.
    suspects = [
        Outlier(i, record.result.sampled_at, record.result.id, math.inf)
        for record in lab
        for i, channel in enumerate(tracker.setup.channels)
        if record.status == "suspect"
        and channel.lab
        and re.search(rf"(^|; ){re.escape(channel.name)} is ", record.reason)
    ]
    past.events[:] = [event for event in past.events if isinstance(event, LabSample)]
    past.head = _upgraded(head, last, tracker.published, alarms, suspects, tracker)
    past.checkpoints[:] = [
        (time, track and _upgraded(track, last, tracker.published, alarms, suspects, tracker))
        for time, track in past.checkpoints
    ]


def retuned(
    old: "Memory", entries: Iterable[Entry], columns: Sequence[Quantity], plan: SensorPlan, tracker: Tracker
) -> tuple["Memory", list[str]] | None:
    """A memory of format 1 for a changed sensor, and the names that it keeps. None if it cannot be used.

    `columns` are those of its rows of history, and so name its states and parameters. Nothing names the
    columns of its frames. So the recent past is dropped, and so are the `entries` that followed the snapshot.
    """
    head, last = old.past.head, old.past.frames.last
    if not (head and last and head.belief and not head.detector):
        return None
    later = (frame for each in entries for frame in (each.frames if isinstance(each, Backfill) else [each]))
    # A batch has begun or ended in the frames that are dropped.
    if any(isinstance(frame, Frame) and frame.running != last.running for frame in later):
        return None
    # Only the checks of the tags have the last inputs by name. These hold until the tags are read again.
    held = {name: each.value for checks in (old.flatlines, old.last_good) for name, each in checks.items()}
    inputs = [
        plan.constants.get(name, held.get(name, each.nominal)) for name, each in plan.model.inputs.items()
    ]
    frame = last._replace(
        inputs=np.array(inputs, float), readings=np.full(len(plan.setup.channels), math.nan)
    )
    track = _upgraded(head, frame, columns, old.alarms.values(), [], tracker)
    past = Past(checkpoints=[(frame.time, track)], head=track)
    past.frames.append(frame)
    layout = MemoryLayout.of(plan, tracker)
    memory = dataclasses.replace(old, past=past, lab={}, last_good={}, flatlines={}, layout=layout)
    stored = _unknowns(columns)
    return memory, [name for name, unit in _unknowns(tracker.published) if (name, unit) in stored]


def _unknowns(columns: Sequence[Quantity]) -> list[tuple[str, str]]:
    """The name and unit of each state and estimated parameter, in the order of a belief."""
    return [(each.name, each.unit) for each in columns if each.kind != "output"]


def _upgraded(
    track: Track,
    frame: Frame,
    columns: Sequence[Quantity],
    alarms: Iterable[Alarm],
    suspects: list[Outlier],
    tracker: Tracker,
) -> Track:
    """A belief of format 1 has the states and parameters of `columns`, then the offsets of `run.biases`."""
    if not (old := track.belief):
        return track
    run = run_for(tracker, track.run)
    system, units = tracker.estimator(run).system, {each.name: each.unit for each in columns}
    stored = [*_unknowns(columns), *(("measurement", name, units[name]) for name in track.run.biases)]
    if len(stored) != len(old.mean):
        raise ValueError("its history and its state have different variables")
    errors = [(*each[:2], system.model.variables[each.subject].unit) for each in system.unknowns]
    kept = Positions.of(stored, [*_unknowns(tracker.published), *errors[system.estimated :]])
    belief, factors = kept.belief(system.prior(old.time, frame.inputs), old), np.ones(system.size)
    unbiased = np.where(np.arange(system.size) < system.modelled, belief.mean, 0.0)
    for i in kept.new:
        if (zero := system.unknowns[i].gain_from) is not None:
            # An offset becomes the gain that has the same effect now.
            row = [each.name for each in system.channels].index(system.unknowns[i].subject)
            factors[i] = system.observe(unbiased[None], frame, np.array([row])).item() - zero or 1.0
    mean, covariance = system.clip(belief.mean / factors), belief.covariance / np.outer(factors, factors)
    state = tracker.detector(run).begin(Belief(old.time, mean, covariance), None)
    standing = [
        Finding(
            "step",
            i,
            alarm.onset,
            alarm.raised_at,
            mean.item(i) - (alarm.size or 0) / factors.item(i),
            mean.item(i),
            ((i, 1.0),),
        )
        for alarm in alarms
        for i in kept.new
        if i >= system.states
        and (KINDS[system.unknowns[i].kind], system.unknowns[i].subject) == (alarm.kind, alarm.subject)
        and alarm.raised_at <= old.time
    ]
    state.findings = Findings(tuple(standing), began=run.origin)
    state.suspects = tuple(each for each in suspects if each.time <= old.time)
    state.settling, state.resumed = old.time, True
    return track._replace(
        run=run, belief=state.explanations[0].belief, detector=state, inputs=frame.inputs, evidence=None
    )
