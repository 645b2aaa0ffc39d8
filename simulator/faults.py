"""What a scenario's faults do to the values that its tags show."""

import math
from collections.abc import Iterable

from simulator.plant import Numbers
from simulator.schema import Fault


class TagFaults:
    """A bad tag reads NaN. A frozen one keeps the value that it had when it froze."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self._faults = list(faults)
        self._frozen: Numbers = {}

    def shown(self, values: Numbers, schedule_time: float) -> Numbers:
        active = [
            (fault.kind, fault.variable)
            for fault in self._faults
            if fault.variable and fault.variable in values and fault.active(schedule_time)
        ]
        self._frozen = {
            name: self._frozen.get(name, values[name]) for kind, name in active if kind == "frozen"
        }
        return values | self._frozen | {name: math.nan for kind, name in active if kind == "bad"}
