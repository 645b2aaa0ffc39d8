"""One pass through a frame. It leaves the watch as it is, so a frame can be tried in several ways."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from estimators.assays import LabSample
from estimators.detection.glr import RunningTest, Sums, whitener
from estimators.detection.watch import Watch
from estimators.estimator import Estimator
from estimators.passage import Passage, pass_through
from estimators.values import Array, Belief, Frame


class Outcome(NamedTuple):
    """What a pass gave.

    sums    the running test's, with this frame taken in; None while the test rests
    online  the online readings' innovations in standard deviations, by channel
    lab     the same for lab results, as (channel, innovation)
    misfit  twice the negative log likelihood of this frame's readings
    """

    passage: Passage
    sums: Sums | None
    online: dict[int, float]
    lab: list[tuple[int, float]]
    misfit: float


@dataclass(slots=True)
class Attempt:
    """`doubt` is covariance to add before the readings."""

    estimator: Estimator
    test: RunningTest
    watch: Watch
    samples: Sequence[LabSample]
    doubt: Array | None

    def __call__(self, belief: Belief, frame: Frame) -> Outcome:
        watch = self.watch
        passage = pass_through(self.estimator, belief, frame, self.samples, watch.surprises, self.doubt)
        sums = watch.sums and Sums(watch.sums.table.copy(), *watch.sums[1:])
        online, misfit = {}, passage.misfit
        lab: list[tuple[int, float]] = []
        for step in passage.steps:
            is_online = step is passage.evidence
            if sums:
                sizes = self.test.take(sums.table, step, watch.noise, tame=is_online)
            else:
                sizes = whitener(step.covariance).dot(step.innovation).tolist() if len(step.channels) else []
            misfit -= 2 * step.log_likelihood
            if is_online:
                online = dict(zip(step.channels.tolist(), sizes, strict=True))
            else:
                lab += zip(step.channels.tolist(), sizes, strict=True)
        return Outcome(passage, sums, online, lab, misfit)
