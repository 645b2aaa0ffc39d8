"""The augmented-state Kalman filter: an EKF whose unknown inputs are random walks among its unknowns."""

from typing import Any

from estimators.ekf import ExtendedKalmanFilter
from estimators.setup import Setup
from estimators.unknown_inputs import UnknownInputOptions, with_unknown_inputs


class AugmentedStateFilter(ExtendedKalmanFilter):
    Options = UnknownInputOptions

    @classmethod
    def adapt(cls, setup: Setup, options: Any) -> Setup:
        return with_unknown_inputs(setup, options.inputs)
