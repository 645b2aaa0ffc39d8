"""The changes worth reporting: probable, lasting, and large beside normal wandering.

Nothing here acts on the estimates, except that what has stepped is expected to step again.
"""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Literal, NamedTuple

import numpy as np

from estimators.checkpoint import storable
from estimators.estimator import Estimator
from estimators.hypotheses.causes import Causes
from estimators.hypotheses.explanations import Explanation
from estimators.hypotheses.settings import SETTINGS, AlarmPolicy
from estimators.values import Belief, Frame

# The default of `smallest_change`: a share of a variable's typical size, or so many of a reading's noise.
_SMALLEST_SHARE, _SMALLEST_STDS = 0.02, 2.0
# A change has gone once it is down to this share of its size.
_GONE = 1 / 3
# In intervals: what leaves its normal range sooner was there from the start, and is no change.
_START = 1000
# How sure a particle filter must be of a jump that it has found by itself.
_SURE_OF_A_JUMP = 0.99

Kind = Literal["step", "creep", "start"]


@storable("Finding")
class Finding(NamedTuple):
    """The unknown number `cause` has gone from `was` to `value`, and this was `found` at that time.

    kind    it stepped at `onset`; or has crept out of its normal range; or was outside that from the start
    causes  what else may lie behind it, as (unknown, probability), the likeliest first
    asked   when its question arose, as long as the answers are still being weighed
    clear   whether the likeliest cause is much likelier than the rest
    peak    the furthest that the estimate has been from `was`
    """

    kind: Kind
    cause: int
    onset: float
    found: float
    was: float
    value: float
    causes: tuple[tuple[int, float], ...]
    asked: float | None = None
    clear: bool = True
    peak: float = 0.0

    @property
    def open(self) -> bool:
        return self.asked is not None


@storable("Findings")
class Findings(NamedTuple):
    """`standing` has at most one finding for each cause.

    suspected  whether a large step is more likely than not, but not yet sure enough to report
    normal     by parameter, the value that it stepped to, and since when that counts as normal
    began      when the run began, and `wrong_start` whether a state was found to be far off then
    """

    standing: tuple[Finding, ...] = ()
    suspected: bool = False
    normal: Mapping[int, tuple[float, float]] = MappingProxyType({})
    began: float = -math.inf
    wrong_start: bool = False


def _names(explanation: Explanation, finding: Finding) -> bool:
    return any((step.cause, step.asked) == (finding.cause, finding.asked) for step in explanation.steps)


class Reporter:
    """`odds` are those that a step needs, for false ones to be as rare as asked (Shiryaev, 1963)."""

    def __init__(self, estimator: Estimator, causes: Causes, policy: AlarmPolicy, interval: float) -> None:
        self._estimator = estimator
        self._system = estimator.system
        self._policy = policy
        self._interval = interval
        system = self._system
        self.odds = max(1 / SETTINGS.plausible, float(causes.rate.sum()) * policy.false_alarm_every)
        self._has_lab = any(channel.lab for channel in system.channels)
        watched = [each.kind not in ("state", "constant") for each in system.unknowns]
        normal = SETTINGS.normal_range * np.hypot(system.initial_std, system.drift * math.sqrt(24))
        self._normal_range = np.where(watched, normal, math.inf)

    def for_new_run(self, findings: Findings, belief: Belief, same_run: bool) -> Findings:
        """What the new belief has not carried over ends with the run before."""
        carried = belief.mean != self._system.initial
        standing = tuple(
            each._replace(asked=None)
            for each in findings.standing
            if carried[each.cause] and not self._system.unknowns[each.cause].of_model
        )
        normal = {cause: value for cause, value in findings.normal.items() if carried[cause]}
        return Findings(standing, normal=normal, began=findings.began if same_run else belief.time)

    def weigh(
        self, findings: Findings, explanations: Sequence[Explanation], frame: Frame
    ) -> tuple[Findings, set[float]]:
        """After readings. Also gives the questions that are now closed."""
        questions = sorted({step.asked for each in explanations for step in each.steps})
        standing = tuple(each for each in findings.standing if each.asked in (None, *questions))
        findings, closed = findings._replace(standing=standing, suspected=False), set()
        for asked in questions:
            findings, settled = self._weigh_question(findings, asked, explanations, frame)
            closed |= {asked} if settled else set()
        return findings, closed

    def _weigh_question(
        self, findings: Findings, asked: float, explanations: Sequence[Explanation], frame: Frame
    ) -> tuple[Findings, bool]:
        answers = [(each, *answer) for each in explanations if (answer := each.answer(asked))]
        reported = next((each for each in findings.standing if each.asked == asked), None)
        probability, large, shares = sum(each.weight for each, _, _ in answers), 0.0, dict[int, float]()
        for each, step, value in answers:
            shares[step.cause] = shares.get(step.cause, 0.0) + each.weight / probability
            smallest = self._smallest(step.cause, each.belief, frame) * (_GONE if reported else 1)
            large += each.weight / probability * (abs(value - step.was) > smallest)
        ranked = sorted(shares.items(), key=lambda each: -each[1])
        causes = tuple(each for each in ranked if each[1] > SETTINGS.negligible)
        (likeliest, share), first = causes[0], answers[0][1]

        frames, settling = (frame.time - asked) / self._interval + 1, SETTINGS.settling_frames
        sure, small = (1 - probability) * self.odds < 1, large < (0.5 if reported else SETTINGS.clear_cause)
        # Once clear, a cause stays so until its rivals' probability has doubled.
        clear = 1 - share < (1 - SETTINGS.clear_cause) * (2 if reported and reported.clear else 1)
        # A few more frames tell a measurement's bias from a change in the process, so they are awaited.
        bias = sum(p for cause, p in causes if self._system.unknowns[cause].kind == "measurement")
        prompt = clear and min(bias, 1 - bias) < 2 * SETTINGS.plausible
        reportable = sure and (
            first.by_lab or frames >= (SETTINGS.frames_to_report if prompt else settling / 2)
        )
        # Only the lab can settle a question that it raised, or choose among causes that look alike online.
        if first.by_lab or (self._has_lab and reported and share < 1 - SETTINGS.plausible):
            closed = (
                first.results >= SETTINGS.results_to_close or frame.time > asked + SETTINGS.longest_question
            )
            closed = closed or (reportable and len(shares) == 1)
        else:
            closed = frames >= settling * (1 if small else 2)

        standing = tuple(each for each in findings.standing if each is not reported)
        if reportable or (reported and probability > 0.5):
            # The cause that was named stands while it is a rival, or the alarm would keep changing.
            stands = reported and shares.get(reported.cause, 0) > 2 * SETTINGS.rival * share
            cause = reported.cause if reported and stands else likeliest
            step, value = next(each[1:] for each in answers if each[1].cause == cause)
            at_start = step.onset < findings.began + settling * self._interval
            steady = cause < self._system.states and not self._system.unknowns[cause].variable.jumps
            if closed and at_start and steady and not (step.news or step.by_lab):
                findings = findings._replace(wrong_start=True)
            gone = reported is not None and self._has_gone(reported, explanations)
            closed = closed or gone
            far_off = at_start and abs(value - step.was) > self._normal_range[cause]
            if ((step.news and not small) or far_off) and not gone:
                kind: Kind = "step" if step.news else "start"
                found, still = reported.found if reported else frame.time, None if closed else asked
                peak = abs(value - step.was) * clear
                finding = Finding(kind, cause, step.onset, found, step.was, value, causes, still, clear, peak)
                standing = (*(each for each in standing if each.cause != cause), finding)
        # The lab takes many hours to make sure, and meanwhile the estimate is sound if no rival is plausible.
        agreed = first.by_lab and (probability > 1 - SETTINGS.plausible or not first.news)
        suspected = probability > 0.5 and not (reportable or reported or closed or small or agreed)
        return findings._replace(standing=standing, suspected=findings.suspected or suspected), closed

    def follow(self, findings: Findings, explanations: Sequence[Explanation], frame: Frame) -> Findings:
        """After each frame: bring the sizes up to date, end what has gone, and add what has crept."""
        belief = explanations[0].belief
        if self._estimator.tries_jumps:
            findings = self._with_jumps(findings, belief, frame)
        normal = self._system.initial
        if findings.normal:
            normal = normal.copy()
            normal[list(findings.normal)] = [value for value, _ in findings.normal.values()]
        strayed = np.abs(belief.mean - normal) > self._normal_range
        if not (findings.standing or strayed.any()):
            return findings
        standing, accepted = [], dict(findings.normal)
        for finding in findings.standing:
            if not finding.open and self._has_gone(finding, explanations):
                continue
            if not finding.open and frame.time > finding.found + self._lifetime(finding):
                if not self._system.unknowns[finding.cause].of_model:
                    accepted[finding.cause] = belief.mean.item(finding.cause), frame.time
            elif any(each.steps for each in explanations):
                standing.append(finding)
            else:
                standing.append(self._followed(finding, belief))
        if not explanations[0].steps:
            for cause in set(np.flatnonzero(strayed).tolist()) - {each.cause for each in findings.standing}:
                standing += self._strayed(cause, normal.item(cause), belief, frame, findings.began)
        return findings._replace(standing=tuple(standing), normal=accepted)

    def _lifetime(self, finding: Finding) -> float:
        """An instrument is wrong until it is mended, whereas a parameter's new value becomes normal."""
        kind = self._system.unknowns[finding.cause].kind
        if kind == "state":
            return 4 * SETTINGS.settling_frames * self._interval
        return (
            math.inf
            if kind in ("input", "measurement") or finding.kind == "start"
            else self._policy.clear_after
        )

    def _has_gone(self, finding: Finding, explanations: Sequence[Explanation]) -> bool:
        """Whether hardly any explanation still has it far from where it was."""
        cause, size = finding.cause, finding.value - finding.was
        if cause < self._system.states:
            return False
        least = max(
            _GONE * finding.peak, 2 * _GONE * self._normal_range[cause] if finding.kind == "start" else 0
        )
        # While a question is open, the rivals of its named cause do not speak against the change.
        rivals = [each for each in explanations if finding.asked is None or _names(each, finding)]
        still = [(each.belief.mean[cause] - finding.was) * math.copysign(1, size) >= least for each in rivals]
        weights = np.array([each.weight for each in rivals])
        return bool(weights.dot(still) < SETTINGS.plausible * weights.sum())

    def _followed(self, finding: Finding, belief: Belief) -> Finding:
        value = belief.mean.item(finding.cause)
        moved = (value - finding.was) * math.copysign(1, finding.value - finding.was)
        # The estimate holds only its share of a change whose cause is unclear.
        follows = finding.clear and finding.cause >= self._system.states and moved > _GONE * finding.peak
        return finding._replace(value=value if follows else finding.value, peak=max(finding.peak, moved))

    def _strayed(
        self, cause: int, normal: float, belief: Belief, frame: Frame, began: float
    ) -> list[Finding]:
        value, std = belief.mean.item(cause), math.sqrt(abs(belief.covariance[cause, cause]))
        unknown, late = self._system.unknowns[cause], frame.time >= began + _START * self._interval
        # Noise on the tags looks like a weak response, and over days pulls the estimate of a meter's gain.
        allowed = self._normal_range[cause] * (2 if late and unknown.kind == "input" else 1)
        if abs(value - normal) - std < max(allowed, self._smallest(cause, belief, frame)):
            return []
        kind: Kind = "creep" if late and not unknown.of_model else "start"
        return [Finding(kind, cause, frame.time, frame.time, normal, value, ((cause, 1.0),))]

    def _with_jumps(self, findings: Findings, belief: Belief, frame: Frame) -> Findings:
        """The particle filter has followed a jump by itself, so it only needs to be reported."""
        settling = SETTINGS.settling_frames * self._interval
        since = max(frame.time - 4 * settling, findings.began + settling)
        for name, jump in self._estimator.jumps(belief, since).items():  # type: ignore[attr-defined]
            cause = self._system.names.index(name)
            lasted = frame.time - jump.onset >= SETTINGS.frames_to_report * self._interval
            others = tuple(each for each in findings.standing if each.cause != cause or each.kind == "step")
            new = all(each.cause != cause for each in others)
            if (
                jump.probability > _SURE_OF_A_JUMP
                and lasted
                and new
                and abs(jump.size) > self._smallest(cause, belief, frame)
            ):
                value = belief.mean.item(cause)
                finding = Finding(
                    "step", cause, jump.onset, frame.time, value - jump.size, value, ((cause, 1.0),)
                )
                findings = findings._replace(standing=(*others, finding))
        return findings

    def _smallest(self, cause: int, belief: Belief, frame: Frame) -> float:
        """The smallest change worth reporting: as configured, else what stands out from an hour's drift."""
        system = self._system
        unknown = system.unknowns[cause]
        given = self._policy.smallest.get(unknown.subject) if not unknown.of_model else None
        if unknown.kind == "measurement":
            i = next(i for i, each in enumerate(system.channels) if each.name == unknown.subject)
            channel = system.channels[i]
            level = system.observe(belief.mean[None], frame, np.array([i])).item()
            size = (
                given.around(level)
                if given
                else _SMALLEST_STDS * max(channel.std.around(level), channel.min_std)
            )
            size /= 1 if unknown.gain_from is None else abs(level - unknown.gain_from) + 1e-100
        else:
            reach = unknown.variable.scale if unknown.kind == "parameter" else unknown.variable.reach
            size = max(
                _SMALLEST_SHARE * reach,
                _SMALLEST_STDS * unknown.std * (unknown.kind in ("input", "constant", "balance")),
            )
            size = given.around(belief.mean.item(cause)) if given else size
        drift = unknown.drift * math.sqrt(frame.noise.drifts[cause] if frame.noise else 1)
        return (
            size
            if given
            else max(size, SETTINGS.normal_range * drift * min(1.0, math.sqrt(self._interval / 30)))
        )
