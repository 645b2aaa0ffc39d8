"""Writes samples in Prometheus's text format.

prometheus_client's own writer checks and escapes every label at every scrape, which with 200 sensors
keeps the interpreter from them for half a second. Here a series is spelled out once for all sensors.
"""

import math
from collections.abc import Iterable

from service.outputs.metrics.catalogue import HELP, HISTOGRAMS

Labels = tuple[tuple[str, str], ...]
Sample = tuple[str, Labels, float | None]

_PREFIX = "polysense_"
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})
_TYPES = {
    **{name: "counter" if name.endswith("_total") else "gauge" for name in HELP},
    **dict.fromkeys(HISTOGRAMS, "histogram"),
}


class Exposition:
    """The configuration fixes which series there can be, so what is remembered does not grow."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, Labels], tuple[str, str, str]] = {}

    def write(self, of_site: Iterable[Sample], by_sensor: Iterable[tuple[str, Iterable[Sample]]] = ()) -> str:
        """A sensor's samples get its name as the label `sensor`.

        A number that does not exist is left out: a zero would mislead, and NaN clears alerts.
        """
        lines: dict[str, list[str]] = {metric: [] for metric in _TYPES}
        known, isfinite = self._known, math.isfinite
        for sensor, samples in by_sensor:
            sensor = sensor.translate(_ESCAPES)
            for name, labels, value in samples:
                if value is not None and isfinite(value):
                    if not (series := known.get((name, labels))):
                        series = known[name, labels] = _around_sensor(name, labels)
                    metric, before, after = series
                    lines[metric].append(f"{before}{sensor}{after} {float(value)!r}\n")
        for name, labels, value in of_site:
            if value is not None and isfinite(value):
                listed = f"{{{','.join(map(_spelled, sorted(labels)))}}}" if labels else ""
                lines[name].append(f"{_PREFIX}{name}{listed} {float(value)!r}\n")
        return "".join(_heading(metric) + "".join(own) for metric, own in lines.items() if own)


def _around_sensor(name: str, labels: Labels) -> tuple[str, str, str]:
    """The metric, and the series before and after the sensor's name, with the labels in order."""
    metric = name if name in HELP else name.rpartition("_")[0]  # a histogram's _bucket, _count or _sum
    before = "".join(f"{_spelled(each)}," for each in sorted(labels) if each[0] < "sensor")
    after = "".join(f",{_spelled(each)}" for each in sorted(labels) if each[0] > "sensor")
    return metric, f'{_PREFIX}{name}{{{before}sensor="', f'"{after}}}'


def _spelled(label: tuple[str, str]) -> str:
    key, text = label
    return f'{key}="{text.translate(_ESCAPES)}"'


def _heading(metric: str) -> str:
    name = _PREFIX + metric
    return f"# HELP {name} {HELP.get(metric) or HISTOGRAMS[metric]}\n# TYPE {name} {_TYPES[metric]}\n"
