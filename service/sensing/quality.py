"""How far an estimate can be trusted: which of the flags in `flags.py` hold for it."""

import math
from collections.abc import Iterator

import numpy as np

from estimators import Frame
from estimators.hypotheses.detector import DetectorState
from estimators.hypotheses.findings import Finding
from estimators.hypotheses.settings import SETTINGS
from estimators.tracker import GRADE, Track, Tracker
from service.config.plan import SensorPlan
from service.sensing.flags import Reason
from service.sensing.wording import Words
from service.times import span

_BAD_AFTER_INTERVALS = 20
# Frames after a restart that are bad, and readings set aside in a row that make an estimate bad.
_BAD_FRAMES_AFTER_RESTART, _LOST_FRAMES = 4, 8
# A noise or an interval that has grown this many times shows that the settings are wrong.
_MOST_GROWTH = 3.0
# In an instrument's own noise: an offset that no mere miscalibration gives, and one that is no measurement.
_LARGE_OFFSET, _ABSURD_OFFSET = 30.0, 200.0


class Assessor:
    def __init__(self, plan: SensorPlan, tracker: Tracker, words: Words) -> None:
        settings, self._system = plan.settings, tracker.system
        self._tracker, self._words, self._batches = tracker, words, bool(plan.batch)
        self._interval = settings.interval
        self._bad_after = settings.alarms.bad_after or _BAD_AFTER_INTERVALS * settings.interval
        self._longest_delay = max((entry.delay for entry in settings.measurements.values()), default=0.0)
        self._channels, self._measurements = plan.setup.channels, list(plan.measurements)
        # An analyser that is slower than the interval is not missed until its tag is faulty.
        self._always_read = any(entry.hold for entry in settings.measurements.values())
        estimated = list(enumerate(self._system.unknowns))[self._system.states : self._system.estimated]
        self._bounds = [(i, each.subject, each.variable.bounds) for i, each in estimated]

    def reasons(self, frame: Frame, track: Track) -> list[Reason]:
        assert track.detector
        reasons = [*self._of_data(frame, track), *self._of_readings(track.detector, frame)]
        if track.detector.findings.standing:
            reasons += self._of_findings(track.detector, frame, track)
        return reasons

    def recovering(self, track: Track) -> bool:
        recovery = track.recovery
        if not (recovery and track.running):
            return False
        return recovery.frames < SETTINGS.settling_frames or (recovery.afresh and self._batches)

    def _of_data(self, frame: Frame, track: Track) -> Iterator[Reason]:
        if recovery := track.recovery:
            if recovery.afresh and self._batches:
                yield Reason("batch_lost", detail=recovery.reason)
            elif recovery.frames < (
                SETTINGS.settling_frames if recovery.afresh else _BAD_FRAMES_AFTER_RESTART
            ):
                yield Reason("restarted", detail=recovery.reason)
            if recovery.frames < SETTINGS.settling_frames:
                yield Reason("settling")
        silence = frame.time - track.heard - self._longest_delay
        if silence >= self._bad_after and (
            self._always_read or dict(frame.faults).keys() & self._measurements
        ):
            yield Reason("no_measurement", detail=span(silence))
        if frame.time - track.informed >= self._bad_after:
            yield Reason("inputs_unknown", detail=span(frame.time - track.informed))
        yield from (Reason("tag_fault", *fault) for fault in frame.faults if fault.name != GRADE)
        # A batch keeps the error that missing data have left in it.
        if self._batches and track.lapse >= self._bad_after:
            yield Reason("batch_gap", detail=span(track.lapse))
        assert track.belief
        for i, name, bounds in self._bounds:
            if track.belief.mean[i] in bounds:
                yield Reason("at_bound", name)

    def _of_readings(self, state: DetectorState, frame: Frame) -> Iterator[Reason]:
        # The first half of settling is enough to tell whether the states were right.
        settling = state.settling - frame.time > SETTINGS.settling_frames / 2 * self._interval
        if state.resumed and settling and self._measurements:
            yield Reason("after_gap")
        if state.findings.suspected:
            yield Reason("change_suspected")
        if state.findings.wrong_start and self._batches:
            yield Reason("wrong_start")
        for i, count in state.in_a_row.items():
            name, lab = self._channels[i].name, self._channels[i].lab
            if count >= _LOST_FRAMES and not lab:
                yield Reason("readings_far", name, str(count))
            yield Reason("lab_suspect" if lab else "reading_set_aside", name)
        if state.noise:
            factors = zip(
                self._channels,
                state.noise.scales.readings.tolist(),
                state.noise.widening.tolist(),
                strict=True,
            )
            for channel, noise, widening in factors:
                if noise > _MOST_GROWTH**2:
                    yield Reason("noisy", channel.name, f"{math.sqrt(noise):.0f}")
                if widening > _MOST_GROWTH:
                    yield Reason("lab_disagrees", channel.name, f"{widening:.0f}")

    def _of_findings(self, state: DetectorState, frame: Frame, track: Track) -> Iterator[Reason]:
        unknowns = self._system.unknowns
        # With every instrument blamed, any readings would fit, and the true cause is probably another.
        blamed = sum(unknowns[each.cause].kind == "measurement" for each in state.findings.standing)
        if blamed >= max(2, len(self._measurements)):
            yield Reason("unexplained")
        for finding in state.findings.standing:
            kind, subject = unknowns[finding.cause][:2]
            if finding.kind == "start":
                configured = {
                    "input": "what it is given as",
                    "measurement": "what its tag reads",
                    "balance": "what its balance gives",
                }.get(kind)
                detail = configured or f"its configured {self._words.amount(subject, finding.was)}"
                yield Reason("implausible", subject, detail)
            elif unknowns[finding.cause].of_model:
                yield Reason("unexplained")
            # An instrument's finding stands until it is mended, and its rivals are in the interval.
            if not finding.clear and (finding.open or kind == "parameter"):
                yield Reason("cause_unclear", subject)
            if kind == "measurement":
                offset = self._offset(finding, frame, track)
                if offset > _ABSURD_OFFSET:
                    yield Reason("not_measuring", subject)
                # With nothing else to check it against, an error of the model looks the same.
                elif offset > _LARGE_OFFSET or len(self._channels) == 1:
                    yield Reason("large_offset", subject)

    def _offset(self, finding: Finding, frame: Frame, track: Track) -> float:
        """In standard deviations of the instrument's noise."""
        assert track.belief
        system = self._tracker.estimator(track.run).system
        i = self._measurements.index(system.unknowns[finding.cause].subject)
        both = np.tile(track.belief.mean, (2, 1))
        both[1, finding.cause] = 0
        read, true = system.observe(both, frame, np.array([i]))[:, 0].tolist()
        return float(
            abs(read - true) / max(self._channels[i].std.around(true), self._channels[i].min_std, 1e-100)
        )
