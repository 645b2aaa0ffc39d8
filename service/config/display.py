"""The units in which people see a sensor's numbers: on the page, in the report and in messages."""

from collections.abc import Mapping, Sequence

import numpy as np

from estimators import Estimate
from estimators.values import Array
from plant_models.units import Conversion


class Display:
    """`shown` has the unit, and the conversion from the model's, of each variable that has one of its own."""

    def __init__(self, shown: Mapping[str, tuple[str, Conversion]]) -> None:
        self._shown = shown

    def unit(self, name: str, model_unit: str) -> str:
        return self._shown[name][0] if name in self._shown else model_unit

    def __getitem__(self, name: str) -> Conversion:
        return self._shown[name][1] if name in self._shown else Conversion()

    def levels(self, names: Sequence[str], numbers: Array) -> Array:
        """The last axis of `numbers` follows `names`."""
        shown: Array = self.differences(names, numbers) + np.array([self[name].offset for name in names])
        return shown

    def differences(self, names: Sequence[str], numbers: Array) -> Array:
        shown: Array = numbers * np.array([self[name].factor for name in names])
        return shown

    def estimate(self, names: Sequence[str], estimate: Estimate) -> Estimate:
        time, value, std, low, high = estimate
        value, low, high = self.levels(names, np.array((value, low, high)))
        return Estimate(time, value, self.differences(names, std), low, high)
