"""The alternatives to "this reading is ordinary": it is wrong, or something has stepped."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from estimators import kernels
from estimators.algebra import whitener
from estimators.assays import LabSample
from estimators.estimator import Estimator
from estimators.hypotheses.causes import Priors
from estimators.hypotheses.explanations import Explanation, Outlier, Step
from estimators.hypotheses.settings import SETTINGS
from estimators.hypotheses.trigger import Posterior, StepTest, posterior
from estimators.values import Array, Belief, Evidence, Frame, StepError

# A step's size comes from a linear model, so this share of it is added to its standard deviation.
_SIZE_ERROR = 1 / 3
_PASSES = 5
_LEAST_DENSITY = 1e-300


class Branch(NamedTuple):
    """An explanation `before` and `after` it took the readings of `frame`, and their whitened innovation."""

    before: Explanation
    frame: Frame
    after: Explanation
    whitener: Array
    white: Array


class Brancher:
    def __init__(self, estimator: Estimator, interval: float) -> None:
        self._settling_time = SETTINGS.settling_frames / 2 * interval
        self._estimator, self._system = estimator, estimator.system
        self._kernels = kernels.library()

    def ordinary(self, before: Explanation, frame: Frame) -> Branch:
        belief, evidence = self._estimator.step(before.belief, frame)
        L = whitener(evidence.covariance)
        white = L.dot(evidence.innovation)
        test = before.test and before.test.after(evidence, L, white, self._kernels)
        # An explanation under which a reading is undefined has failed to predict it.
        undefined = len(self._system.select(frame.readings).channels) - len(evidence.channels)
        log_weight = before.log_weight + evidence.log_likelihood + undefined * math.log(_LEAST_DENSITY)
        after = Explanation(log_weight, belief, test, before.steps, before.outliers, before.grace, evidence)
        return Branch(before, frame, after, L, white)

    def with_outliers(
        self, before: Explanation, frame: Frame, samples: Mapping[int, LabSample], blunder_chance: float
    ) -> list[Branch]:
        """All readings are ordinary; or the most surprising is wrong; or the next too, and so on."""
        try:
            branch = self.ordinary(before, frame)
        except StepError:
            # A reading can be so wild that the update fails. If the model is at fault, this fails too.
            read = np.flatnonzero(np.isfinite(frame.readings)).tolist()
            wild = tuple(Outlier(i, frame.time, _id(samples, i), math.inf) for i in read)
            cost = len(read) * math.log(SETTINGS.negligible**3)
            before = before._replace(log_weight=before.log_weight + cost, outliers=before.outliers + wild)
            return [self.ordinary(before, frame.without_readings())]
        if not samples and branch.white.dot(branch.white) < SETTINGS.surprising**2:
            return [branch]
        odds, log_density, outlier = max(
            self._outliers(branch, samples, blunder_chance), default=(-math.inf, 0.0, None)
        )
        if not outlier or odds < math.log(SETTINGS.odds_to_follow):
            return [branch]
        readings = frame.readings.copy()
        readings[outlier.channel] = math.nan
        before = before._replace(
            log_weight=before.log_weight + log_density, outliers=(*before.outliers, outlier)
        )
        others = self.with_outliers(before, frame._replace(readings=readings), samples, blunder_chance)
        # Results in the wrong unit agree with each other, and so do zeros that stand for no result.
        low, high = self._system.model.variables[self._system.channels[outlier.channel].name].bounds
        value = frame.readings[outlier.channel]
        return others if samples and not (low < value < high and value != 0) else [branch, *others]

    def _outliers(
        self, branch: Branch, samples: Mapping[int, LabSample], blunder_chance: float
    ) -> Iterator[tuple[float, float, Outlier]]:
        """For each reading, given the others: the log odds that it is wrong, and its log density if so."""
        evidence, frame, L = branch.after.evidence, branch.frame, branch.whitener
        assert evidence
        stds = 1 / np.sqrt(np.square(L).sum(axis=0))
        for i, z, std in zip(
            evidence.channels.tolist(), (branch.white.dot(L) * stds).tolist(), stds.tolist(), strict=True
        ):
            sample, value = samples.get(i), frame.readings.item(i)
            if not sample:
                density = SETTINGS.outlier_chance * _cauchy(z * std, SETTINGS.outlier_size * std)
            elif sample.accepted or self._system.channels[i].name in sample.confirmed:
                continue
            elif any(each[:2] == (i, frame.time) for each in branch.before.outliers):
                # Results of one sample share whatever went wrong with it.
                density = _gaussian(0, std) / 2
            else:
                density = blunder_chance * _blunder(value, *self._expected(branch, i))
            log_density = math.log(density + _LEAST_DENSITY)
            odds = log_density + z * z / 2 - math.log(_gaussian(0, std))
            yield odds, log_density, Outlier(i, frame.time, _id(samples, i), z)

    def _expected(self, branch: Branch, channel: int) -> tuple[float, float]:
        """A result's mean and standard deviation. The filter's own are those around a wild result."""
        belief, system = branch.before.belief, self._system
        (mean,), (H,) = system.linearise_readings(belief.mean, branch.frame, np.array([channel]))
        noise = max(system.channels[channel].std.around(mean), system.channels[channel].min_std)
        return float(mean), math.sqrt(abs(H.dot(belief.covariance).dot(H)) + noise**2) + 1e-100

    def may_have_stepped(self, branch: Branch) -> bool:
        """Whether the step test fires. A lab result always counts, as the next one is hours away."""
        test, evidence = branch.after.test, branch.after.evidence
        # The likelihood of a filter that tries jumps has a step in it already.
        if not (test and evidence and len(evidence.channels)) or self._estimator.tries_jumps:
            return False
        return self._by_lab(branch) or test.fires()

    def _by_lab(self, branch: Branch) -> bool:
        assert branch.after.evidence
        return self._system.channels[branch.after.evidence.channels.item(-1)].lab

    def with_steps(
        self, branch: Branch, best: float, priors: Priors, questions: Sequence[float]
    ) -> list[Explanation]:
        """The branch, and an explanation for each cause that may have stepped.

        best       the greatest log weight so far, beside which the negligible are not tried
        questions  when each open question arose, in order
        """
        after, test, system = branch.after, branch.after.test, self._system
        if not (test and after.evidence and self.may_have_stepped(branch)):
            return [after]
        mean, back = branch.before.belief.mean, priors.before - branch.before.belief.mean
        for step in after.steps:
            back[step.cause] = step.was - mean[step.cause] if step.news else math.nan
        news, no_news, typical = self._chances(branch, priors, np.isfinite(back))
        back[: system.states] = math.nan
        found = posterior(test, news + no_news, typical, (system.low - mean, system.high - mean), back)
        odds = np.logaddexp.reduce(found.odds.reshape(-1, system.size))
        if np.logaddexp.reduce(odds) < math.log(SETTINGS.odds_to_follow):
            return [after]
        least = max(odds.max(), best - after.log_weight) + 2 * math.log(SETTINGS.negligible)
        causes = [i for i in np.argsort(-odds)[: SETTINGS.most_explanations].tolist() if odds[i] > least]
        explanations = [after._replace(test=test.without(causes))]
        for cause in causes:
            with contextlib.suppress(StepError):
                stepped = self._stepped(
                    branch, found, cause, (no_news - news)[:, cause], back.item(cause), questions
                )
                explanations.append(stepped._replace(log_weight=after.log_weight + float(odds[cause])))
        return explanations

    def _chances(self, branch: Branch, priors: Priors, stepped: Array) -> tuple[Array, Array, Array]:
        """By slot and unknown: the chance of a change, and of a mere correction. And their typical sizes."""
        system, test, mean = self._system, branch.after.test, branch.before.belief.mean
        assert test and branch.after.evidence
        # An upset of a state that is not being read could be made to fit any fault of the model.
        read = system.linearise_readings(mean, branch.frame, branch.after.evidence.channels)[1].any(axis=0)
        state, spans = np.arange(system.size) < system.states, test.spans()
        news = np.outer(spans, priors.rate * np.where(stepped, SETTINGS.relapse, 1) * (read | ~state))
        no_news = np.outer((test.onsets == test.began) & (test.began <= priors.settling), priors.wrong)
        no_news /= max(1, (test.onsets == test.began).sum())
        no_news += np.outer(spans, priors.routine)
        last = test.last_sample()
        spans *= test.onsets >= test.onsets[last]
        if not (self._by_lab(branch) and spans.any()):
            return news, no_news, priors.typical
        missed = SETTINGS.missed_move * np.abs(mean - test.before[last]) * (read & state)
        no_news += np.outer(
            spans / spans.sum(), SETTINGS.missed_move * np.minimum(missed / priors.typical, 1) ** 2
        )
        return news, no_news, np.maximum(priors.typical, missed)

    def _stepped(
        self,
        branch: Branch,
        found: Posterior,
        cause: int,
        excess: Array,
        back: float,
        questions: Sequence[float],
    ) -> Explanation:
        """`excess` is by how much a mere correction is likelier than a change, for each slot."""
        before, test = branch.before, branch.before.test
        assert test
        odds, size, variance = (each[:, :, cause] for each in found)
        weights = np.exp(odds - np.logaddexp.reduce(odds.ravel()))
        belief, evidence = self._updated_with_step(branch, cause, weights, size, variance)
        slot, steps, now = int(weights.sum(axis=0).argmax()), before.steps, branch.frame.time
        onset, by_lab = test.onsets.item(slot), self._by_lab(branch)
        # A step soon after one in the same cause only corrects its size.
        if not any(step.cause == cause and onset < step.asked + self._settling_time for step in steps):
            unanswered = (
                each for each in questions if onset < each + self._settling_time and not before.answer(each)
            )
            was, asked = test.before[slot].item(cause), next(unanswered, now)
            returns = 0 < (weights * size).sum() / (back or math.nan) < 1.5
            steps = (*steps, Step(cause, onset, was, not (excess[slot] > 0 or returns), asked, by_lab))
        grace = 1 if by_lab else SETTINGS.settling_frames // 2
        return Explanation(0.0, belief, StepTest.begin(belief), steps, before.outliers, grace, evidence)

    def _updated_with_step(
        self, branch: Branch, cause: int, weights: Array, size: Array, variance: Array
    ) -> tuple[Belief, Evidence]:
        """The belief before the readings is moved by what the step would have done, and takes them again.

        If they then change its size much, the model is not linear so far out, and that size is tried instead.
        """
        system, old, test = self._system, branch.before.belief, branch.before.test
        assert test
        E = test.table[:-2, cause :: system.size]
        for _ in range(_PASSES):
            # The added error stays small enough for the sigma points of a positive quantity to stay positive.
            room = np.maximum(old.mean[cause] + size - system.low[cause], 0.05 * system.scale[cause])
            error, shift = _SIZE_ERROR * np.minimum(np.abs(size), room), E.dot((weights * size).sum(axis=0))
            squares = (E * (weights * (size**2 + variance + error**2)).sum(axis=0)).dot(E.T)
            spread = (squares + squares.T) / 2 - np.outer(shift, shift)
            moved = old._replace(mean=system.clip(old.mean + shift), covariance=old.covariance + spread)
            belief, evidence = self._estimator.step(self._estimator.begin(moved), branch.frame)
            change = (belief.mean[cause] - moved.mean[cause]) / (shift[cause] or math.inf)
            if cause < system.states or not _SIZE_ERROR / 10 < abs(change) < 1:
                break
            size = size * (1 + change)
        return belief, evidence


def _id(samples: Mapping[int, LabSample], channel: int) -> str:
    return samples[channel].id if channel in samples else ""


def _gaussian(error: float, std: float) -> float:
    return math.exp(-(min(abs(error / std), 40) ** 2) / 2) / (std * math.sqrt(2 * math.pi))


def _cauchy(error: float, width: float) -> float:
    return 1 / (math.pi * width * (1 + min(abs(error / width), 1e100) ** 2))


def _blunder(value: float, expected: float, std: float) -> float:
    """The density of a wrong lab result: anywhere, or right but for its decimal point."""
    anywhere = _cauchy(value - expected, max(SETTINGS.outlier_size * std, abs(expected) / 2))
    slipped = sum(factor * _gaussian(factor * value - expected, std) for factor in (0.1, 10)) / 2
    # Near zero a tenth of the value is as ordinary as the value.
    share = SETTINGS.slipped_share * (abs(expected) > 3 * std)
    return (1 - share) * anywhere + share * slipped
