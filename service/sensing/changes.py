"""Keeps `parameter_change`, `sensor_bias` and `unexplained` in step with what the latest state has found.

The findings are part of the timeline, so one that a re-run undoes takes its alarm with it.
"""

from typing import NamedTuple

import numpy as np

from estimators import Frame
from estimators.errors.sources import Unknown
from estimators.hypotheses.findings import Finding
from estimators.hypotheses.settings import SETTINGS
from estimators.tracker import Track, Tracker
from service.config.plan import SensorPlan
from service.sensing.alarms import ADVICE, ActiveAlarms
from service.sensing.updates import Alarm, AlarmKind, Update
from service.sensing.wording import Words

KINDS: dict[str, AlarmKind] = {
    "state": "unexplained",
    "constant": "unexplained",
    "balance": "unexplained",
    "parameter": "parameter_change",
    "input": "sensor_bias",
    "measurement": "sensor_bias",
}
# An alarm is reworded once its size has moved by this share, or a cause's probability by this much.
_REWORDING_CHANGE = 0.1


class _Wanted(NamedTuple):
    onset: float
    message: str
    size: float | None
    causes: tuple[tuple[str, float], ...]
    advice: str


class ChangeAlarms:
    def __init__(self, plan: SensorPlan, tracker: Tracker, alarms: ActiveAlarms, words: Words) -> None:
        self._plan, self._tracker, self._alarms, self._words = plan, tracker, alarms, words
        self._unknowns = tracker.system.unknowns

    def follow(self, track: Track, frame: Frame, update: Update) -> None:
        state, active = track.detector, self._alarms.active
        if not (state and (active or state.findings.standing or state.in_a_row)):
            return
        wanted = self._wanted(track, frame) if self._plan.settings.alarms.changes else {}
        for key in [key for key in active if key[0] in KINDS.values() and key not in wanted]:
            self._alarms.clear(
                *key, frame.time, update, self._why_cleared(active[key], wanted, track, frame, update)
            )
        for key, new in wanted.items():
            if not (alarm := active.get(key)):
                self._alarms.raise_(
                    *key, frame.time, new.message, update, new.onset, new.size, new.causes, new.advice
                )
            elif _needs_rewording(alarm, new):
                self._alarms.replace(alarm._replace(**new._asdict()), update)

    def _wanted(self, track: Track, frame: Frame) -> dict[tuple[AlarmKind, str], _Wanted]:
        assert track.detector
        wanted: dict[tuple[AlarmKind, str], _Wanted] = {}
        for finding in track.detector.findings.standing:
            unknown = self._unknowns[finding.cause]
            carried = (
                unknown.kind in ("input", "measurement") or self._plan.setup.prior(unknown.subject).carry
            )
            if finding.kind != "start" and (track.running or carried or self._plan.running):
                wanted[KINDS[unknown.kind], _subject(unknown)] = self._describe(finding, track, frame)
        for i, count in track.detector.in_a_row.items():
            if (channel := self._plan.setup.channels[i]).lab and count > 1 and track.running:
                name = self._words.subject(channel.name, first=False)
                message = f"Lab results for {name} lie far from the estimate, and do not confirm each other."
                known = self._alarms.active.get(("unexplained", "model"))
                advice = (
                    "Check the results and their unit. Accept those that are right, and withdraw the others."
                )
                wanted.setdefault(
                    ("unexplained", "model"),
                    _Wanted(known.onset if known else frame.time, message, None, (), advice),
                )
        return wanted

    def _describe(self, finding: Finding, track: Track, frame: Frame) -> _Wanted:
        words, unknown, onset = self._words, self._unknowns[finding.cause], finding.onset
        if unknown.kind == "measurement" and finding.kind == "step":
            onset = min(onset + self._plan.settings.interval, finding.found)  # Its first wrong reading.
        when = words.when(onset, finding.found)
        when = f"by {when.removeprefix('at ')}" if finding.kind == "creep" else when
        size: float | None = finding.value - finding.was
        if unknown.of_model:
            message, size = words.unexplained(unknown, when), None
        elif unknown.kind == "parameter":
            message = words.change(unknown.subject, finding.was, finding.value, when, finding.kind == "creep")
        else:
            share, size = self._instrument_error(unknown, finding, track, frame)
            checked = len(self._plan.measurements) > (unknown.kind == "measurement")
            sure = checked and finding.kind == "step" and finding.causes[0][1] > 1 - SETTINGS.plausible
            message = words.bias(unknown.subject, size, share, when, sure)
            if unknown.kind == "input" and unknown.subject not in self._plan.inputs:
                message = words.untagged(unknown.subject, -size, when)
        causes: dict[str, float] = {}
        for cause, probability in finding.causes:
            causes[_subject(self._unknowns[cause])] = (
                causes.get(_subject(self._unknowns[cause]), 0.0) + probability
            )
        plausible = [(self._unknowns[cause], p) for cause, p in finding.causes if p >= SETTINGS.plausible]
        # In a fixed order, or the wording would change whenever two rivals swap places.
        plausible.sort(key=lambda each: (each[0] is not unknown, each[0].name))
        rivals = words.rivals([each for each in plausible if each[0] is not unknown])
        checks = dict.fromkeys(
            ADVICE["state" if each.of_model else each.kind].format(words.subject(each.subject, first=False))
            for each, _ in plausible
        )
        listed = tuple(sorted(((name, round(p, 4)) for name, p in causes.items()), key=lambda each: -each[1]))
        return _Wanted(onset, f"{message} {rivals}".strip(), size, listed, " ".join(checks))

    def _instrument_error(
        self, unknown: Unknown, finding: Finding, track: Track, frame: Frame
    ) -> tuple[float | None, float]:
        """How much more it reads than it did: as a share if that is its gain, and in its unit."""
        was, value = finding.was, finding.value
        if unknown.gain_from is None:
            return None, value - was
        if unknown.kind == "input":
            share = (1 - was) / (1 - value) - 1
            read = frame.inputs.item(list(self._plan.model.inputs).index(unknown.subject))
        else:
            assert track.belief
            share = (1 + value) / max(1 + was, 1e-9) - 1
            channel = list(self._plan.measurements).index(unknown.subject)
            system = self._tracker.estimator(track.run).system
            read = system.observe(track.belief.mean[None], frame, np.array([channel])).item()
        return share, (read - unknown.gain_from) * share / max(1 + share, 1e-9)

    def _why_cleared(
        self,
        alarm: Alarm,
        wanted: dict[tuple[AlarmKind, str], _Wanted],
        track: Track,
        frame: Frame,
        update: Update,
    ) -> str:
        if any(record.status == "withdrawn" for record in update.lab.values()):
            return "The lab result behind it was withdrawn."
        if not track.running:
            return "The batch has ended."
        if track.failure:
            return "The estimator was started afresh."
        for (kind, subject), other in wanted.items():
            rival = alarm.subject in dict(other.causes) or subject in dict(alarm.causes)
            if rival and (kind, subject) not in self._alarms.active:
                return f"It has turned out to be {self._words.subject(subject, first=False)}."
        if alarm.kind == "unexplained":
            return ""
        normal = track.detector.findings.normal if track.detector else {}
        if any(
            self._unknowns[i].name == alarm.subject and since > alarm.onset
            for i, (_, since) in normal.items()
        ):
            return "The new value now counts as normal."
        return f"It was back {self._words.when(frame.time, frame.time)}."


def _subject(unknown: Unknown) -> str:
    return "model" if unknown.of_model else unknown.subject


def _needs_rewording(alarm: Alarm, new: _Wanted) -> bool:
    if abs((new.size or 0) - (alarm.size or 0)) > _REWORDING_CHANGE * abs(alarm.size or 0) / 2:
        return True
    before, now = dict(alarm.causes), dict(new.causes)
    moved = any(
        abs(before.get(name, 0) - now.get(name, 0)) > _REWORDING_CHANGE for name in before.keys() | now.keys()
    )
    return moved or list(before)[:1] != list(now)[:1] or new.advice != alarm.advice
