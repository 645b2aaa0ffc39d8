"""Carries what a sensor has learned over to another model, estimator or tuning, by name and unit."""

import dataclasses
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from operator import attrgetter
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from estimators import Frame
from estimators.checkpoint import storable
from estimators.errors.learning import LearnedNoise
from estimators.frame_log import FrameLog
from estimators.hypotheses.detector import DetectorState
from estimators.hypotheses.explanations import merged
from estimators.hypotheses.findings import Findings
from estimators.hypotheses.settings import SETTINGS
from estimators.timeline import Past
from estimators.tracker import Run, Track, Tracker
from estimators.values import Array, Belief, Fault
from service.config.plan import SensorPlan
from service.sensing.alarms import possible_alarms
from service.sensing.entries import Backfill, Entry, LabResult
from service.sensing.faults import TagFaults

if TYPE_CHECKING:
    from service.sensing.sensor import Memory

T = TypeVar("T")
_Keys = tuple[tuple[Hashable, ...], ...]


@storable("MemoryLayout")
class MemoryLayout(NamedTuple):
    """A key for each position in a memory's arrays. What has the same key in two layouts is carried over.

    unknowns, inputs, channels  the keys, made of name and unit
    drifts, noises              the keys of the unknowns and channels, with the configured size of their noise
    """

    unknowns: _Keys
    drifts: _Keys
    inputs: _Keys
    channels: _Keys
    noises: _Keys
    fresh_start: str

    @classmethod
    def of(cls, plan: SensorPlan, tracker: Tracker) -> "MemoryLayout":
        system, variables = tracker.system, tracker.system.model.variables
        # An error source's key includes its value and accuracy, so that setting either anew resets it.
        unknowns = tuple(
            (each.kind, each.subject, variables[each.subject].unit, each.gain_from)
            + (float(each.initial), float(each.std)) * (i >= system.estimated)
            for i, each in enumerate(system.unknowns)
        )
        channels = tuple((each.name, variables[each.name].unit, each.lab) for each in system.channels)
        return cls(
            unknowns,
            tuple((*key, drift) for key, drift in zip(unknowns, system.drift.tolist(), strict=True)),
            tuple((name, each.unit) for name, each in system.model.inputs.items()),
            channels,
            tuple((*key, each.std.written()) for key, each in zip(channels, system.channels, strict=True)),
            plan.settings.fresh_start,
        )


class Positions(NamedTuple):
    """The positions of what both layouts have: `new[i]` was at `old[i]`."""

    new: list[int]
    old: list[int]

    @classmethod
    def of(cls, old: Sequence[Hashable], new: Sequence[Hashable]) -> "Positions":
        both = [i for i, key in enumerate(new) if key in old]
        return cls(both, [old.index(new[i]) for i in both])

    def into(self, default: Array, values: Array) -> Array:
        """A copy of `default`, in the new layout, with what is carried over from the old `values`."""
        filled = default.copy()
        filled[self.new] = values[self.old]
        return filled

    def belief(self, prior: Belief, old: Belief) -> Belief:
        """As `into`. What is carried over is taken to be independent of what is new."""
        covariance = prior.covariance.copy()
        covariance[self.new, :] = covariance[:, self.new] = 0
        covariance[np.ix_(self.new, self.new)] = old.covariance[np.ix_(self.old, self.old)]
        return Belief(old.time, self.into(prior.mean, old.mean), covariance)

    @property
    def moved(self) -> dict[int, int]:
        return dict(zip(self.old, self.new, strict=True))


def run_for(tracker: Tracker, old: Run) -> Run:
    """The same run, with the first values that this tracker's start needs."""
    first, variables = dict(old.first), tracker.setup.model.variables
    # What starts from a reading is carried over, so a missing first value only names a default.
    sources = sorted(tracker.setup.sources)
    return Run(old.origin, tuple((n, first.get(n, getattr(variables[n], "nominal", 0.0))) for n in sources))


class Carrier:
    """Converts a memory, and the entries that followed it, from the `old` layout to that of `plan`."""

    def __init__(self, old: MemoryLayout, plan: SensorPlan, tracker: Tracker) -> None:
        self._plan, self._tracker, new = plan, tracker, MemoryLayout.of(plan, tracker)
        self._unknowns, self._drifts, self._inputs, self._channels, self._noises = map(
            Positions.of, old[:5], new[:5]
        )
        inputs = plan.model.inputs
        self._nominal = np.array(
            [plan.constants.get(name, each.nominal) for name, each in inputs.items()], float
        )
        self._no_readings = np.full(len(new.channels), math.nan)
        unread = (name for i, name in enumerate(inputs) if i not in self._inputs.new and name in plan.inputs)
        self._unread = tuple(Fault(name, "it was not yet read") for name in unread)
        kept = [*(new.inputs[i] for i in self._inputs.new), *(new.channels[i] for i in self._channels.new)]
        self._names = {key[0] for key in kept} | {signal.name for signal in plan.conditions.values()}
        self._gone = {key[0] for key in (*old.inputs, *old.channels)} - self._names
        self._assays = {name for name, _, lab in (new.channels[i] for i in self._channels.new) if lab}

    @property
    def carried(self) -> list[str]:
        """The states and estimated parameters that go on."""
        system = self._tracker.system
        return [system.names[i] for i in self._unknowns.new if i < system.estimated]

    def memory(self, old: "Memory") -> "Memory":
        """It keeps the recent past, so that a lab result sampled before the change is still used."""
        frames, last = FrameLog(), old.past.frames.last
        for frame in old.past.frames.after():
            frames.append(self._frame(frame))
        # An estimator with a window of its own files a sample under its arrival. The new one may have none.
        drawn = (
            each._replace(time=each.sampled_at, drawn=None, values=_only(each.values, self._assays))
            for each in old.past.events
        )
        checkpoints = [(time, self._track(track, frames.last)) for time, track in old.past.checkpoints]
        past = Past(
            frames,
            sorted(drawn, key=attrgetter("time", "id")),
            checkpoints,
            self._track(old.past.head, frames.last),
        )
        possible = set(possible_alarms(self._plan))
        return dataclasses.replace(
            old,
            past=past if last else Past(),
            alarms={
                key: each
                for key, each in old.alarms.items()
                if key in possible or key[0] in ("link_down", "write_failed")
            },
            current=None,
            last_good=_only(old.last_good, self._names),
            faults=TagFaults(*(_only(each, self._names) for each in dataclasses.astuple(old.faults))),
            flatlines=_only(old.flatlines, self._names),
            past_flatlines=[each for each in old.past_flatlines if each.subject in self._names],
        )

    def entry(self, entry: Entry) -> Entry:
        if isinstance(entry, Backfill):
            return Backfill(tuple(map(self._frame, entry.frames)))
        if isinstance(entry, Frame):
            return self._frame(entry)
        return (
            entry._replace(values=_only(entry.values, self._assays))
            if isinstance(entry, LabResult)
            else entry
        )

    def _frame(self, frame: Frame) -> Frame:
        return frame._replace(
            inputs=self._inputs.into(self._nominal, frame.inputs),
            readings=self._channels.into(self._no_readings, frame.readings),
            faults=(*(each for each in frame.faults if each.name not in self._gone), *self._unread),
        )

    def _track(self, track: Track | None, last: Frame | None) -> Track | None:
        if not (track and track.belief and track.detector and last):
            return None
        tracker, run = self._tracker, run_for(self._tracker, track.run)
        inputs = last.inputs if track.inputs is None else self._inputs.into(self._nominal, track.inputs)
        estimator = tracker.estimator(run)
        prior = estimator.system.prior(track.belief.time, inputs)
        explanations = [
            each._replace(belief=self._unknowns.belief(prior, each.belief))
            for each in track.detector.explanations
        ]
        belief = merged(explanations, estimator, SETTINGS.plausible).belief
        state = tracker.detector(run).begin(
            Belief(belief.time, estimator.system.clip(belief.mean), belief.covariance), None
        )
        self._copy_learned(state, track.detector)
        return track._replace(
            run=run, belief=state.explanations[0].belief, detector=state, inputs=inputs,
            evidence=None, verdicts=(), chains=None, lagged=None, delayed=None,
        )  # fmt: skip

    def _copy_learned(self, state: DetectorState, old: DetectorState) -> None:
        """Gives `state` the old noise levels, step statistics, standing findings and suspect results."""
        unknowns, channels = self._unknowns.moved, self._channels.moved
        state.settling, state.resumed, state.frames = old.settling, old.resumed, old.frames
        state.experience = old.experience._replace(
            steps=self._unknowns.into(state.experience.steps, old.experience.steps),
            squares=self._unknowns.into(state.experience.squares, old.experience.squares),
        )
        if (fresh := state.noise) and old.noise:
            state.noise = LearnedNoise(
                self._drifts.into(fresh.drifts, old.noise.drifts),
                self._noises.into(fresh.readings, old.noise.readings),
                fresh.scales._replace(
                    drifts=self._drifts.into(fresh.scales.drifts, old.noise.scales.drifts),
                    readings=self._noises.into(fresh.scales.readings, old.noise.scales.readings),
                ),
                self._channels.into(fresh.widening, old.noise.widening),
            )
        if self._tracker.options.alarms:
            standing = [
                each._replace(cause=unknowns[each.cause], asked=None, causes=_moved(each.causes, unknowns))
                for each in old.findings.standing
                if each.cause in unknowns
            ]
            normal = {unknowns[i]: value for i, value in old.findings.normal.items() if i in unknowns}
            state.findings = Findings(tuple(standing), normal=normal, began=old.findings.began)
            state.suspects = tuple(
                each._replace(channel=channels[each.channel])
                for each in old.suspects
                if each.channel in channels
            )


def _only(values: Mapping[str, T], names: Collection[Hashable]) -> dict[str, T]:
    return {name: value for name, value in values.items() if name in names}


def _moved(causes: Sequence[tuple[int, float]], places: Mapping[int, int]) -> tuple[tuple[int, float], ...]:
    return tuple((places[cause], probability) for cause, probability in causes if cause in places)
