"""How far an estimate can be trusted, with the reasons in plain words."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from estimators import Frame
from estimators.detection.watch import FAR, SETTLING, Watch
from estimators.system import bias_name
from estimators.tracker import Track, Tracker
from service.config.plan import SensorPlan
from service.sensing.updates import Quality
from service.times import span

SEEKING = "Something has changed, and its cause is being sought."
_BAD_AFTER_INTERVALS = 20
# Frames after a restart that are bad; those up to SETTLING are uncertain.
_RAW_FRAMES = 4
# Far readings in a row, on one side, that make an estimate bad.
_LOST_FRAMES = 8
# Innovations this many times their predicted size make a mockery of the intervals.
_NOISY = 3.0
# The test remembers such a spell for long, but the doubt ends once they are down to this size.
_STILL_NOISY = 1.5
# Lab results lean so far to one side by chance once in 16,000 results.
_LEANING = 4.0
# In a sensor's own standard deviations: an offset that counts, one that no mere miscalibration gives, and
# one that means that the instrument is not measuring the process.
_OFFSET, _LARGE_OFFSET, _ABSURD_OFFSET = 2.0, 30.0, 200.0


class Assessor:
    def __init__(self, plan: SensorPlan, tracker: Tracker) -> None:
        settings = plan.settings
        self._tracker, self._batches = tracker, bool(plan.batch)
        self._interval = settings.interval
        self._bad_after = settings.alarms.bad_after or _BAD_AFTER_INTERVALS * settings.interval
        self._channels = [channel.name for channel in plan.setup.channels]
        self._measurements = set(plan.measurements)
        # An analyser that is slower than the interval is not missed until its tag is faulty.
        self._always_read = any(entry.hold for entry in settings.measurements.values())
        variables = tracker.setup.model.parameters
        estimated = enumerate(tracker.setup.estimated, len(tracker.setup.model.states))
        self._bounds = [(i, name, variables[name].bounds) for i, name in estimated]

    def assess(self, frame: Frame, track: Track, doubts: Sequence[str]) -> tuple[Quality, tuple[str, ...]]:
        """`doubts` are further reasons to call it uncertain."""
        bad = [*self._bad(frame, track)]
        for name, stds in self._offsets(frame, track) if track.regime.biases else ():
            if stds > _ABSURD_OFFSET:
                bad.append(f"{name} is so far off that it is probably not measuring the process.")
            elif stds > (_LARGE_OFFSET if len(self._measurements) > 1 else _OFFSET):
                doubts = [*doubts, f"The estimates rest on {name}, whose offset is only estimated."]
        reasons = (*bad, *self._uncertain(frame, track), *doubts)
        return ("bad" if bad else "uncertain", tuple(dict.fromkeys(reasons))) if reasons else ("good", ())

    def recovering(self, track: Track) -> bool:
        recovery = track.recovery
        if not (recovery and track.running):
            return False
        return recovery.frames < SETTLING or (recovery.afresh and self._batches)

    def _offsets(self, frame: Frame, track: Track) -> Iterator[tuple[str, float]]:
        """Each estimated sensor offset, in that sensor's standard deviations."""
        assert track.belief
        system = self._tracker.estimator(track.regime).system
        for name in track.regime.biases:
            i, offset = self._channels.index(name), track.belief.mean[system.names.index(bias_name(name))]
            level = system.observe(track.belief.mean[None], frame, np.array([i]))[0, 0] - offset
            channel = system.channels[i]
            yield name, float(abs(offset)) / max(channel.std.around(float(level)), channel.min_std, 1e-100)

    def _bad(self, frame: Frame, track: Track) -> Iterator[str]:
        if recovery := track.recovery:
            if recovery.afresh and self._batches:
                yield f"The estimator lost this batch: {recovery.reason}."
            elif recovery.frames < (SETTLING if recovery.afresh else _RAW_FRAMES):
                yield f"The estimator was restarted: {recovery.reason}."
        silence = frame.time - track.heard
        if silence >= self._bad_after and (
            self._always_read or self._measurements & dict(frame.faults).keys()
        ):
            yield f"There has been no usable measurement for {span(silence)}."
        if frame.time - track.informed >= self._bad_after:
            yield f"Not all inputs have been known for {span(frame.time - track.informed)}."
        if track.watch:
            for i, far in track.watch.far.items():
                if far.in_a_row >= _LOST_FRAMES:
                    yield f"The estimate is far from the last {far.in_a_row} readings of {self._channels[i]}."

    def _uncertain(self, frame: Frame, track: Track) -> Iterator[str]:
        for fault in frame.faults:
            yield f"{fault.name}: {fault.reason}."
        if track.recovery and track.recovery.frames < SETTLING:
            yield "The estimator is settling after a restart."
        # A batch never forgets where it went wrong.
        if self._batches and track.lapse >= self._bad_after:
            yield f"Data were missing for {span(track.lapse)} of this batch, and another may have begun."
        if self._batches and track.watch and track.watch.misled:
            yield "The readings did not fit the state assumed for this batch. It may have been joined late."
        assert track.belief
        for i, name, bounds in self._bounds:
            if track.belief.mean[i] in bounds:
                yield f"{name} is at a bound of the model, so the model may not fit."
        if track.watch:
            yield from self._watched(
                track.watch, frame.time > track.regime.origin + SETTLING * self._interval
            )

    def _watched(self, watch: Watch, started: bool) -> Iterator[str]:
        # The first half of settling is enough to tell whether the states were right.
        if watch.settling > SETTLING // 2 and started:
            yield "The states are being found again after a gap in the data."
        if watch.alert is not None:
            yield SEEKING
        for i, far in watch.far.items():
            noise = watch.noise[i]
            if far.in_a_row > 1 or (
                far.set_aside and (math.isinf(far.size) or abs(noise.tamed(far.size)) > FAR * noise.scale)
            ):
                yield f"The last reading of {self._channels[i]} is far from the estimate."
        for i, noise in enumerate(watch.noise):
            if noise.scale > _NOISY and noise.lately > _STILL_NOISY**2:
                times = f"{noise.scale:.0f} times as far from the model"
                yield f"{self._channels[i]} strays {times} as its settings allow."
            if abs(noise.lean) > _LEANING:
                side = "above" if noise.lean > 0 else "below"
                yield f"Lab results for {self._channels[i]} keep lying {side} the estimate."
        for assay, surprise in watch.surprises.items():
            outcome = "is held back as suspect" if surprise.held else "was far from the estimate"
            yield f"The last lab result for {assay} {outcome}."
