"""Fits noise settings and constants to recorded runs, by the likelihood of a filter's innovations."""

from estimators.tuning.consistency import Consistency, consistency
from estimators.tuning.fitting import Fit, fit
from estimators.tuning.innovations import Run, with_lab
from estimators.tuning.knobs import Constant, Noise, noises_of

__all__ = ["Consistency", "Constant", "Fit", "Noise", "Run", "consistency", "fit", "noises_of", "with_lab"]
