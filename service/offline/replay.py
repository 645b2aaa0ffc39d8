"""Runs a sensor over a recorded run, and writes what it said."""

import csv
import json
import math
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from service.offline.recorded import RecordedRun
from service.outputs.columns import csv_header, csv_line
from service.sensing.sensor import Sensor
from service.sensing.updates import Alarm, LabRecord, Update

_UPDATES_BETWEEN_FLUSHES = 512


def updates(sensor: Sensor, run: RecordedRun) -> Iterator[Update]:
    yield from map(sensor.handle, run.entries())
    yield sensor.finish()


def replay(run: RecordedRun, folder: Path, on_progress: Callable[[float], None]) -> dict[str, Any]:
    """Writes the result files into `folder`, and gives the summary."""
    sensor, format_time = Sensor(run.plan), run.data.format_time
    lab: dict[str, LabRecord] = {}
    alarms: dict[str, Alarm] = {}
    qualities: Counter[str] = Counter()
    # A revised line is written once the timeline can no longer reach it, so memory stays flat.
    open_lines: dict[float, str] = {}
    with (
        (folder / "estimates.csv").open("w", encoding="utf-8", newline="") as published,
        (folder / "revised.csv").open("w", encoding="utf-8", newline="") as revised,
    ):

        def flush(until: float) -> None:
            revised.writelines(open_lines.pop(time) for time in sorted(open_lines) if time <= until)

        for file in published, revised:
            file.write(csv_header(sensor.quantities))
        for count, update in enumerate(updates(sensor, run)):
            for row in update.revised:
                open_lines[row.estimate.time] = csv_line(row, format_time)
            if update.published:
                published.write(open_lines[update.published.estimate.time])
                qualities[update.published.quality] += 1
            lab |= update.lab
            alarms |= update.alarms
            if count % _UPDATES_BETWEEN_FLUSHES == 0:
                flush(sensor.timeline.final_until)
                on_progress(run.data.progress())
        flush(math.inf)
    _write_alarms(folder / "alarms.csv", list(alarms.values()), format_time)
    summary = {
        "sensor": run.plan.name,
        "model": run.plan.model.name,
        "estimator": run.plan.method.name,
        "frames": qualities.total(),
        "quality": dict(qualities),
        "lab": dict(Counter(record.status for record in lab.values())),
        "alarms": dict(Counter(alarm.kind for alarm in alarms.values())),
        "notes": run.notes(),
    }
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    return summary


def _write_alarms(path: Path, alarms: list[Alarm], format_time: Callable[[float], str]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["raised_at", "cleared_at", "kind", "subject", "onset", "size"])
        for alarm in alarms:
            cleared = "" if alarm.cleared_at is None else format_time(alarm.cleared_at)
            size = "" if alarm.size is None else f"{alarm.size:.6g}"
            raised, onset = format_time(alarm.raised_at), format_time(alarm.onset)
            writer.writerow([raised, cleared, alarm.kind, alarm.subject, onset, size])
