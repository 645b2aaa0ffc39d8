"""Takes a belief through one frame: the lab samples before it, its readings, the samples at its time."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from estimators.assays import Assaying, LabSample, Surprise, Verdict
from estimators.estimator import Estimator
from estimators.values import Array, Belief, Evidence, Frame


class Passage(NamedTuple):
    """`steps` has the evidence of each step taken, among them `evidence`, that of the online readings.

    The other fields are as in Assaying.
    """

    belief: Belief
    evidence: Evidence
    steps: tuple[Evidence, ...]
    verdicts: tuple[Verdict, ...] = ()
    surprises: Mapping[str, Surprise] | None = None
    misfit: float = 0.0


def pass_through(
    estimator: Estimator,
    belief: Belief,
    frame: Frame,
    samples: Sequence[LabSample],
    surprises: Mapping[str, Surprise] | None = None,
    doubt: Array | None = None,
) -> Passage:
    """With `surprises`, lab results can be held back. `doubt` is covariance to add before the readings."""
    if not samples and doubt is None:
        belief, evidence = estimator.step(belief, frame)
        return Passage(belief, evidence, (evidence,), (), surprises)
    lab = Assaying(estimator, surprises)
    belief = lab.take(belief, frame, [sample for sample in samples if sample.time < frame.time])
    if doubt is not None:
        belief, moved = estimator.step(belief, frame.without_readings())
        lab.steps.append(moved)
        belief = estimator.begin(belief._replace(covariance=belief.covariance + doubt))
    belief, evidence = estimator.step(belief, frame)
    lab.steps.append(evidence)
    belief = lab.take(belief, frame, [sample for sample in samples if sample.time >= frame.time])
    return Passage(belief, evidence, tuple(lab.steps), tuple(lab.verdicts), lab.surprises, lab.misfit)
