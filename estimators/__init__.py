"""The mathematics: estimators as pure steps, and the timeline that revises them. No I/O and no clock."""

from estimators.estimator import Estimator
from estimators.methods import make_estimator
from estimators.setup import Channel, Prior, Setup
from estimators.values import Belief, Estimate, Evidence, Frame, StepError
from plant_models.tables import Spread

__all__ = [
    "Belief",
    "Channel",
    "Estimate",
    "Estimator",
    "Evidence",
    "Frame",
    "Prior",
    "Setup",
    "Spread",
    "StepError",
    "make_estimator",
]
