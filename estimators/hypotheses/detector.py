"""One frame for all explanations: they take its lab samples and readings, and are weighed by them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from estimators.assays import LabSample, Verdict, lab_frames, recalls, verdict_on
from estimators.checkpoint import storable
from estimators.errors.learning import LearnedNoise
from estimators.estimator import Estimator
from estimators.hypotheses.branching import Branch, Brancher
from estimators.hypotheses.causes import Causes, Experience
from estimators.hypotheses.explanations import Explanation, Outlier, published, reduced
from estimators.hypotheses.findings import Findings, Reporter
from estimators.hypotheses.settings import SETTINGS, AlarmPolicy
from estimators.hypotheses.trigger import StepTest
from estimators.values import Array, Belief, DivergenceError, Estimate, Evidence, Frame, NoiseScales

# Online noise is learned from every frame at first, and then from every so many, which is enough.
_FIRST_FRAMES, _FRAMES_PER_NOISE_UPDATE = 128, 8


@storable("DetectorState")
@dataclass(slots=True)
class DetectorState:
    """What is known after one frame. It is filled in during that frame, and never changed after.

    noise     None where it is not learned
    settling  the last onset that counts as the start of the run, or as the end of a gap if `resumed`
    frames    how many frames have had online readings
    in_a_row  by channel, how many of its latest readings the likeliest explanation sets aside
    suspects  the lab results that are more likely wrong than right, as long as they can still change
    """

    explanations: tuple[Explanation, ...]
    experience: Experience
    noise: LearnedNoise | None = None
    settling: float = -math.inf
    resumed: bool = False
    frames: int = 0
    in_a_row: Mapping[int, int] = field(default_factory=dict)
    suspects: tuple[Outlier, ...] = ()
    findings: Findings = field(default_factory=Findings)

    def copy(self) -> "DetectorState":
        # By position, as this runs for every frame.
        return DetectorState(
            self.explanations, self.experience, self.noise, self.settling, self.resumed, self.frames,
            self.in_a_row, self.suspects, self.findings,
        )  # fmt: skip


@dataclass(frozen=True)
class DetectorOptions:
    """`interval` is the usual seconds between frames, and `horizon` how long a lab result can change.

    With no `alarms` there is one explanation, and no reading is set aside.
    """

    interval: float = 1.0
    horizon: float = math.inf
    alarms: AlarmPolicy | None = None
    learn_noise: bool = False


class FaultDetector:
    """Holds no state. With neither alarms nor learning it is the plain estimator."""

    def __init__(self, estimator: Estimator, options: DetectorOptions) -> None:
        self._estimator, self._system, self._options = estimator, estimator.system, options
        self._causes = Causes(self._system)
        self._brancher = Brancher(estimator, options.interval)
        self._tests = bool(options.alarms or options.learn_noise)
        self._reporter = options.alarms and Reporter(
            estimator, self._causes, options.alarms, options.interval
        )
        self._no_readings = np.full(len(self._system.channels), math.nan)
        self._as_configured = LearnedNoise.begin(self._system)
        names = [quantity.name for quantity in self._system.published]
        self._columns = [names.index(channel.variable) for channel in self._system.channels]
        self._own_columns = [names.index(channel.name) for channel in self._system.channels]

    def begin(self, prior: Belief, last: DetectorState | None, same_run: bool = False) -> DetectorState:
        """For a new run, or a restart after a failure. What was learned of noise and steps still holds."""
        belief = self._estimator.begin(prior)
        nothing = np.zeros(self._system.size)
        noise = self._as_configured if self._options.learn_noise else None
        state = last.copy() if last else DetectorState((), Experience(prior.time, nothing, nothing), noise)
        state.explanations = (Explanation(0.0, belief, StepTest.begin(belief) if self._tests else None),)
        state.settling, state.resumed = prior.time + SETTINGS.settling_frames * self._options.interval, False
        state.in_a_row = {}
        if self._reporter:
            state.findings = self._reporter.for_new_run(state.findings, belief, same_run)
        return state

    def report(self, state: DetectorState, frame: Frame) -> Estimate:
        return self.widened(state, published(state.explanations, self._estimator, frame))

    def widened(self, state: DetectorState, estimate: Estimate) -> Estimate:
        """As far as the lab's record demands."""
        if not state.noise or max(state.noise.widening.tolist(), default=1) == 1:
            return estimate
        factors = np.ones(len(estimate.std))
        for columns in self._columns, self._own_columns:
            np.maximum.at(factors, columns, state.noise.widening)
        _, value, std, low, high = estimate
        low = np.maximum(low + (factors - 1) * (low - value), self._system.published_low)
        high = np.minimum(high + (factors - 1) * (high - value), self._system.published_high)
        return Estimate(estimate.time, value, std * factors, low, high)

    def step(
        self,
        last: DetectorState,
        frame: Frame,
        samples: Sequence[LabSample],
        unknown_inputs: Array | None,
        mistimed: Array | None,
    ) -> tuple[DetectorState, Evidence, tuple[Verdict, ...]]:
        """The new state, the evidence of the online readings, and what became of the samples.

        `unknown_inputs` is variance to add to the inputs. While there is any, no step is sought.
        """
        state, verdicts = last.copy(), []
        if self._tests:
            frame = self._open(state, frame, unknown_inputs, mistimed)
        if samples:
            verdicts += self._take_samples(state, frame, [each for each in samples if each.time < frame.time])
        self._take(state, frame, {})
        evidence = state.explanations[0].evidence
        assert evidence
        if samples:
            verdicts += self._take_samples(
                state, frame, [each for each in samples if each.time >= frame.time]
            )
        if self._reporter:
            state.findings = self._reporter.follow(state.findings, state.explanations, frame)
        return state, evidence, tuple(verdicts)

    def _open(
        self, state: DetectorState, frame: Frame, unknown_inputs: Array | None, mistimed: Array | None
    ) -> Frame:
        """Makes the last frame an onset. Gives the frame with the noise that is to be used for it."""
        if unknown_inputs is None:
            explanations: list[Explanation] = []
            for each in state.explanations:
                assert each.test
                test, expired = each.test.opened(each.belief)
                if expired and state.noise and not explanations:
                    state.noise = state.noise.after_drift(self._system, *expired)
                explanations.append(Explanation(each.log_weight, each.belief, test, *each[3:]))
            state.explanations = tuple(explanations)
            return Frame(*frame[:6], NoiseScales(*state.noise.scales[:2], mistimed)) if state.noise else frame
        state.explanations = tuple(
            each._replace(test=StepTest.begin(each.belief)) for each in state.explanations
        )
        state.resumed = state.resumed or frame.time > state.settling
        state.settling = frame.time + SETTINGS.settling_frames * self._options.interval
        scales: NoiseScales = (state.noise or self._as_configured).scales
        return frame._replace(noise=scales._replace(inputs=unknown_inputs))

    def _take_samples(
        self, state: DetectorState, frame: Frame, samples: Sequence[LabSample]
    ) -> list[Verdict]:
        verdicts = []
        for time, group in itertools.groupby(samples, key=lambda sample: sample.sampled_at):
            drawn, belief = list(group), state.explanations[0].belief
            if time < belief.time and not all(
                recalls(self._estimator, e.belief, time) for e in state.explanations
            ):
                verdicts += [
                    Verdict(s.id, {}, "the estimator was started afresh after it was drawn") for s in drawn
                ]
                continue
            blank = Frame(time, frame.inputs, self._no_readings, noise=frame.noise)
            if time > belief.time:
                self._take(state, blank, {})
            expected = self.report(state, blank)
            judged = [verdict_on(sample, self._system, expected) for sample in drawn]
            for results, sources in lab_frames(self._system, blank, drawn, judged):
                belief = state.explanations[0].belief
                self._take(state, results, sources)
                self._check_intervals(state, belief, results, expected, sources)
            verdicts += judged
            if self._tests:
                self._open_after_lab(state)
        return verdicts

    def _open_after_lab(self, state: DetectorState) -> None:
        opened = [each.test.opened(each.belief, after_lab=True) for each in state.explanations if each.test]
        if (expired := opened[0][1]) and state.noise:
            state.noise = state.noise.after_drift(self._system, *expired)
        state.explanations = tuple(
            e._replace(test=t) for e, (t, _) in zip(state.explanations, opened, strict=True)
        )

    def _check_intervals(
        self,
        state: DetectorState,
        belief: Belief,
        frame: Frame,
        expected: Estimate,
        samples: Mapping[int, LabSample],
    ) -> None:
        noises = self._system.reading_noise(frame, belief.mean).diagonal().tolist() if state.noise else []
        for i, noise in zip(sorted(samples), noises, strict=False):
            if state.noise and not state.in_a_row.get(i):
                column = self._columns[i]
                error = frame.readings[i] - expected.value[column]
                std = expected.std[column] / state.noise.widening[i]
                state.noise = state.noise.after_result(i, error, std, noise)

    def _take(self, state: DetectorState, frame: Frame, samples: Mapping[int, LabSample]) -> None:
        """One step of the estimator under every explanation. `samples` is empty for online readings."""
        if not self._tests:
            belief, evidence = self._estimator.step(state.explanations[0].belief, frame)
            state.explanations = (Explanation(0.0, belief, evidence=evidence),)
            return
        if self._reporter:
            chance = state.experience.blunder_chance
            branches = [
                branch
                for each in state.explanations
                for branch in self._brancher.with_outliers(each, frame, samples, chance)
            ]
        else:
            branches = [self._brancher.ordinary(state.explanations[0], frame)]
        first = branches[0]
        state.frames += not samples and len(first.white) > 0
        due = samples or state.frames < _FIRST_FRAMES or state.frames % _FRAMES_PER_NOISE_UPDATE == 0
        quiet = len(branches) == 1 and not (first.after.steps or first.after.outliers or state.in_a_row)
        if quiet and not (self._reporter and self._brancher.may_have_stepped(first)):
            state.explanations = (Explanation(0.0, *first.after[1:]),)
        else:
            self._weigh(state, branches, frame, samples)
        # One wrong lab result or step would teach too much, whereas frequent wild readings are noise.
        leading = state.explanations[0]
        if due and len(first.white) and not (samples and (leading.steps or leading.outliers)):
            self._learn_readings(state, first)

    def _learn_readings(self, state: DetectorState, branch: Branch) -> None:
        evidence, before = branch.after.evidence, branch.before.belief
        if state.noise and evidence:
            variances = np.zeros(len(self._no_readings))
            read = self._system.select(branch.frame.readings).channels
            variances[read] = self._system.reading_noise(branch.frame, before.mean).diagonal()
            noise = variances[evidence.channels]
            state.noise = state.noise.after_readings(evidence.channels, noise, branch.whitener, branch.white)

    def _weigh(
        self, state: DetectorState, branches: Sequence[Branch], frame: Frame, samples: Mapping[int, LabSample]
    ) -> None:
        reporter, best = self._reporter, max(each.after.log_weight for each in branches)
        assert reporter
        standing = {each.cause: each.was for each in state.findings.standing if not each.open}
        priors = self._causes.priors(state.experience, frame.time, state.settling, state.resumed, standing)
        explanations: list[Explanation] = []
        questions = sorted({step.asked for each in state.explanations for step in each.steps})
        for branch in branches:
            explanations += self._brancher.with_steps(branch, best, priors, questions)
            best = max(best, *(each.log_weight for each in explanations))
        weighed = reduced(explanations, self._estimator, reporter.odds)
        if read := np.flatnonzero(np.isfinite(frame.readings)).tolist():
            self._note_outliers(state, weighed, frame.time, read, samples)
            state.findings, closed = reporter.weigh(state.findings, weighed, frame)
            state.experience = _after_closing(state.experience, weighed[0], closed, samples)
            weighed = reduced(
                [self._aged(each, frame.time, read, closed) for each in weighed],
                self._estimator,
                reporter.odds,
            )
        state.explanations = weighed

    def _note_outliers(
        self,
        state: DetectorState,
        weighed: Sequence[Explanation],
        time: float,
        read: list[int],
        samples: Mapping[int, LabSample],
    ) -> None:
        claimed = {one[:3]: one for each in reversed(weighed) for one in each.outliers}
        likely = [
            one
            for key, one in claimed.items()
            if sum(each.weight for each in weighed if any(o[:3] == key for o in each.outliers)) > 0.5
        ]
        counts = {i: count for i, count in state.in_a_row.items() if i not in read}
        for one in likely:
            if one.channel in read and one.time == time:
                counts[one.channel] = state.in_a_row.get(one.channel, 0) + 1
                if not samples and counts[one.channel] >= SETTINGS.frames_to_diverge:
                    raise DivergenceError(f"it had lost track of {self._system.channels[one.channel].name}")
        state.in_a_row = counts
        was_open = {one[:3] for each in state.explanations for one in each.outliers}
        earliest = time - self._options.horizon
        closed = [one for one in state.suspects if one[:3] not in was_open and one.time >= earliest]
        if (
            suspects := (*closed, *(one._replace(later=0) for one in likely if one.sample))
        ) != state.suspects:
            state.suspects = suspects

    def _aged(
        self, explanation: Explanation, time: float, read: list[int], closed: set[float]
    ) -> Explanation:
        """Without its claims on the questions that are now closed."""
        aged = [one._replace(later=one.later + (one.channel in read)) for one in explanation.outliers]
        outliers = tuple(one for one in aged if one.later <= SETTINGS.results_to_close)
        lab, steps, grace = self._system.channels[read[-1]].lab, explanation.steps, explanation.grace
        if grace and (not steps or (steps[-1].by_lab == lab and steps[-1].asked < time)):
            grace -= 1
        steps = tuple(each._replace(results=each.results + lab) for each in steps if each.asked not in closed)
        return explanation._replace(steps=steps, outliers=outliers, grace=grace)


def _after_closing(
    experience: Experience, likeliest: Explanation, closed: set[float], samples: Mapping[int, LabSample]
) -> Experience:
    for step, value in filter(None, map(likeliest.answer, sorted(closed))):
        if step.news:
            experience = experience.after_step(step.cause, value - step.was)
    due = [
        one for one in likeliest.outliers if one.channel in samples and one.later == SETTINGS.results_to_close
    ]
    return experience._replace(
        results=experience.results + len(samples), blunders=experience.blunders + len(due)
    )
