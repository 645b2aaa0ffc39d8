"""A belief's way through one frame: the samples drawn since the last, the readings, the samples on it."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from estimators.assays import Assaying, LabSample, Surprise, Verdict
from estimators.estimator import Estimator
from estimators.values import Array, Belief, Evidence, Frame


class Passage(NamedTuple):
    """`evidence` is that of the online readings, and one of `steps`. See Assaying for the rest."""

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
        belief, moved = estimator.step(
            belief, frame._replace(readings=np.full_like(frame.readings, math.nan))
        )
        lab.steps.append(moved)
        belief = estimator.begin(belief._replace(covariance=belief.covariance + doubt))
    belief, evidence = estimator.step(belief, frame)
    lab.steps.append(evidence)
    belief = lab.take(belief, frame, [sample for sample in samples if sample.time >= frame.time])
    return Passage(belief, evidence, tuple(lab.steps), tuple(lab.verdicts), lab.surprises, lab.misfit)
