"""The estimators by name."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from estimators.estimator import Estimator
from estimators.setup import Setup
from estimators.system import System
from plant_models.dynamics import Dynamics
from plant_models.errors import suggest
from plant_models.tables import SettingsError, Table, validate

# Imported on demand, so that a sensor loads only what it uses.
ESTIMATORS = {
    "ukf": "estimators.compiled_ukf:CompiledUnscentedKalmanFilter",
    "ekf": "estimators.ekf:ExtendedKalmanFilter",
    "pf": "estimators.pf:ParticleFilter",
    "rcukf": "estimators.rcukf:ConstrainedFilter",
    "urnddr": "estimators.urnddr:ReconcilingFilter",
    "mekf": "estimators.mekf:MultirateFilter",
    "rspe": "estimators.rspe:RobustFilter",
    "askf": "estimators.askf:AugmentedStateFilter",
    "rem": "estimators.rem:RecursiveEM",
    "bayes": "estimators.bayes:BayesianEstimator",
    "mhe": "estimators.mhe:MovingHorizonEstimator",
}


@dataclass(frozen=True)
class Method:
    """An estimator and its options, not yet tied to a problem."""

    name: str
    kind: type[Estimator]
    options: Table

    @classmethod
    def named(cls, name: str, options: Mapping[str, Any] | None = None) -> "Method":
        if name not in ESTIMATORS:
            raise SettingsError(f'there is no estimator "{name}". {suggest(name, ESTIMATORS)}')
        module, _, attribute = ESTIMATORS[name].partition(":")
        kind = getattr(importlib.import_module(module), attribute)
        return cls(name, kind, validate(kind.Options, dict(options or {})))

    def adapt(self, setup: Setup) -> Setup:
        return self.kind.adapt(setup, self.options)

    def build(self, adapted: Setup, dynamics: Dynamics | None = None) -> Estimator:
        return self.kind(System(adapted, dynamics), self.options)


def make_estimator(name: str, setup: Setup, **options: Any) -> Estimator:
    method = Method.named(name, options)
    return method.build(method.adapt(setup))
