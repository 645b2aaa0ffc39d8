"""Reads the site. A number that does not exist is left out: a zero would mislead, and NaN clears alerts."""

import contextlib
import math
from collections.abc import Iterator

from prometheus_client import Metric
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector

from service.config.plan import SensorPlan
from service.live.runner import Runner
from service.live.site import Site
from service.outputs.metrics.catalogue import HELP, HISTOGRAMS
from service.outputs.metrics.tally import Tally
from service.outputs.page.charts import variables
from service.outputs.page.overview import between_batches
from service.sensing.updates import LabRecord
from service.store import StoreError
from service.thinning import QUALITIES

Labels = dict[str, str]
Sample = tuple[str, Labels, float | None]

_PREFIX = "polysense_"
_RECENT_RESULTS = 20


class SiteCollector(Collector):
    def __init__(self, site: Site) -> None:
        self._site = site
        self._tallies = {name: Tally(runner, site.link(name).name) for name, runner in site.runners.items()}

    def collect(self) -> Iterator[Metric]:
        families = {
            name: Metric(_PREFIX + name.removesuffix("_total"), text, _type(name))
            for name, text in HELP.items()
        }
        for name, labels, value in self._samples():
            if value is not None and math.isfinite(value):
                families[name].add_sample(_PREFIX + name, labels, value)
        yield from (family for family in families.values() if family.samples)
        steps, revisions = (
            HistogramMetricFamily(_PREFIX + name, text, labels=["sensor"])
            for name, text in HISTOGRAMS.items()
        )
        for sensor, tally in self._tallies.items():
            steps.add_metric([sensor], tally.steps.buckets(), tally.steps.sum)
            revisions.add_metric([sensor], tally.revisions.buckets(), tally.revisions.sum)
        yield from (steps, revisions)

    def _samples(self) -> Iterator[Sample]:
        for sensor, runner in self._site.runners.items():
            for part in self._settings, self._estimates, self._alarms, self._lab, self._work:
                for name, labels, value in part(runner):
                    yield name, {"sensor": sensor, **labels}, value
        yield from self._plants()
        yield from self._store()

    def _settings(self, runner: Runner) -> Iterator[Sample]:
        plan = runner.plan
        plant = self._site.link(plan.name).name
        yield "sensor_info", {"model": plan.model.name, "estimator": plan.method.name, "plant": plant}, 1
        yield "interval_seconds", {}, plan.settings.interval
        for variable in variables(plan, runner.quantities):
            name, kind = variable["name"], variable["kind"]
            labels = {"variable": name, "unit": variable["unit"]}
            yield "variable_info", {**labels, "kind": kind, "role": _role(plan, name, kind)}, 1
            yield "parameter_nominal", labels, variable["nominal"]
            if limit := plan.limits.get(name):
                yield "limit", {**labels, "bound": "low"}, limit.low
                yield "limit", {**labels, "bound": "high"}, limit.high

    def _estimates(self, runner: Runner) -> Iterator[Sample]:
        row = self._site.current(runner.plan.name)
        quality = row.quality if row else "bad"
        yield "estimate_valid", {}, quality != "bad"
        for each in QUALITIES:
            yield "quality", {"quality": each}, each == quality
        yield "between_batches", {}, between_batches(self._site, runner)
        if not row:
            return
        yield "estimate_timestamp_seconds", {}, row.estimate.time
        columns = (part.tolist() for part in (*row.estimate[1:], row.readings))
        for quantity, value, std, low, high, reading in zip(runner.quantities, *columns, strict=True):
            labels = {"variable": quantity.name, "unit": quantity.unit}
            yield "estimate", labels, value
            yield "estimate_std", labels, std
            yield "estimate_bound", {**labels, "bound": "low"}, low
            yield "estimate_bound", {**labels, "bound": "high"}, high
            yield "reading", labels, reading

    def _alarms(self, runner: Runner) -> Iterator[Sample]:
        active = {(alarm.kind, alarm.subject) for alarm in runner.alarms}
        counts = dict.fromkeys(active, 0) | self._tallies[runner.plan.name].alarms
        for (kind, subject), count in counts.items():
            yield "alarm_active", {"kind": kind, "subject": subject}, (kind, subject) in active
            yield "alarms_total", {"kind": kind, "subject": subject}, count

    def _lab(self, runner: Runner) -> Iterator[Sample]:
        plan = runner.plan
        if not plan.assays:
            return
        records: list[LabRecord] = []
        # A damaged store must not take with it the metric that tells of it.
        with contextlib.suppress(StoreError):
            records = self._site.store.lab.read(plan.name, limit=_RECENT_RESULTS)
        yield "lab_suspect_results", {}, sum(record.status == "suspect" for record in records)
        latest = {
            assay: record
            for record in records
            if record.status == "applied"
            for assay in record.result.values
            if assay in plan.assays and assay not in record.result.below
        }
        for assay, (result, _, _, expected, *_) in latest.items():
            labels = {"variable": assay, "unit": plan.model.variables[assay].unit}
            yield "lab_value", labels, result.values[assay]
            yield "lab_error", labels, (expected or {}).get(assay, (math.nan,))[0] - result.values[assay]
            yield "lab_delay_seconds", {"variable": assay}, result.reported_at - result.sampled_at
            yield "lab_sample_timestamp_seconds", {"variable": assay}, result.sampled_at

    def _work(self, runner: Runner) -> Iterator[Sample]:
        yield "last_step_timestamp_seconds", {}, self._tallies[runner.plan.name].last_step
        yield "backlog_entries", {}, runner.backlog
        yield "skipped_frames_total", {}, runner.skipped
        yield "errors_total", {}, runner.errors

    def _plants(self) -> Iterator[Sample]:
        # A lab tag has no value until its first result, and nothing is wrong with that.
        online = {signal.tag for runner in self._site.runners.values() for signal in runner.plan.online}
        for plant, feed in self._site.feeds.items():
            status, labels = feed.link.status(), {"plant": plant}
            unusable = sum(not each.ok for tag, each in status.tags.items() if tag in online)
            yield "plant_connected", labels, status.connected
            yield "plant_unusable_tags", labels, unusable
            yield "plant_reconnects_total", labels, status.reconnects
            yield "plant_data_losses_total", labels, status.dropped
            yield "plant_failed_writes_total", labels, status.failed_writes
            yield "plant_clock_offset_seconds", labels, status.clock_offset
            yield "plant_certificate_expiry_timestamp_seconds", labels, status.certificate_expiry

    def _store(self) -> Iterator[Sample]:
        health = self._site.store.health()
        yield "store_ok", {}, health.state == "ok"
        yield "store_size_bytes", {}, health.size_bytes
        yield "store_free_bytes", {}, health.free_bytes
        yield "store_unwritten_bytes", {}, health.unwritten_bytes
        yield "store_lost_entries_total", {}, health.lost_entries


def _type(name: str) -> str:
    return "counter" if name.endswith("_total") else "gauge"


def _role(plan: SensorPlan, name: str, kind: str) -> str:
    if kind == "parameter":
        return kind
    return "assayed" if name in plan.assays else "measured" if name in plan.measurements else "inferred"
