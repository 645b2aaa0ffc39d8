"""Reads the site's numbers. A sample is a name from the catalogue, its labels, and its value."""

import itertools
import math
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

from service.config.plan import SensorPlan
from service.live.flags import flags_of
from service.live.runner import HandledEntry, Runner
from service.live.site import Site
from service.outputs.metrics.exposition import Labels, Sample
from service.outputs.metrics.tally import Tally
from service.outputs.status import between_batches, grade_of, nominal
from service.sensing.updates import LabRecord, Row
from service.store import StoreError
from service.thinning import QUALITIES

_RECENT_RESULTS = 20
_LOW, _HIGH = (("bound", "low"),), (("bound", "high"),)
# Each call to the store gives up Python's lock, and a scrape that made hundreds would take seconds.
_READING_AHEAD = ThreadPoolExecutor(1, "metrics")


class SiteCollector:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._sensors: dict[str, SensorCollector] = {}
        self._online: set[str | None] = set()
        site.on_new_runner.append(self._add)
        for runner in site.runners.values():
            self._add(runner)

    def _add(self, runner: Runner) -> None:
        self._sensors[runner.plan.name] = SensorCollector(self._site, runner)
        # A lab tag has no value until its first result, and nothing is wrong with that.
        self._online |= {signal.tag for signal in runner.plan.online}

    def by_sensor(self) -> Iterator[tuple[str, Iterable[Sample]]]:
        store_ok = self._site.store.health().state == "ok"
        for name in self._site.runners:
            if sensor := self._sensors.get(name):
                yield name, sensor.samples(store_ok)

    def samples(self) -> Iterator[Sample]:
        """Those that belong to no sensor."""
        health = self._site.store.health()
        yield from self._plants()
        for (part, name), count in list(self._site.supervisor.restarts.items()):
            yield "restarts_total", (("part", part), ("name", name)), count
        yield "store_ok", (), health.state == "ok"
        yield "store_size_bytes", (), health.size_bytes
        yield "store_free_bytes", (), health.free_bytes
        yield "store_unwritten_bytes", (), health.unwritten_bytes
        yield "store_lost_entries_total", (), health.lost_entries

    def _plants(self) -> Iterator[Sample]:
        for plant, feed in self._site.feeds.items():
            status, labels = feed.link.status(), (("plant", plant),)
            unusable = sum(not each.ok for tag, each in status.tags.items() if tag in self._online)
            yield "plant_connected", labels, status.connected
            yield "plant_unusable_tags", labels, unusable
            yield "plant_reconnects_total", labels, status.reconnects
            yield "plant_data_losses_total", labels, status.dropped
            yield "plant_failed_writes_total", labels, status.failed_writes
            yield "plant_service_level", labels, status.service_level
            yield "plant_servers_connected", labels, status.servers
            yield "plant_failovers_total", labels, status.failovers
            yield "plant_clock_offset_seconds", labels, status.clock_offset
            yield "plant_certificate_expiry_timestamp_seconds", labels, status.certificate_expiry


class SensorCollector:
    def __init__(self, site: Site, runner: Runner) -> None:
        self._site, self._runner, self._plan = site, runner, runner.plan
        self._plant = site.link(self._plan.name).name
        self._tally = Tally(runner, self._plant)
        self._variables: dict[str, Labels] = {
            q.name: (("variable", q.name), ("unit", q.unit)) for q in runner.quantities
        }
        self._series = [(each, each + _LOW, each + _HIGH) for each in self._variables.values()]
        self._constants = list(self._settings())
        # With the count of lab changes that they are up to date with.
        self._lab_samples: tuple[int | None, list[Sample]] = None, []
        self._scraped = False
        self._read_ahead()
        runner.observers.append(self._observe)

    def samples(self, store_ok: bool) -> Iterable[Sample]:
        self._scraped = True
        of_lab = (self._lab(store_ok), self._record()) if self._plan.assays else ()
        live = self._estimates(), self._learned(), self._alarms(), self._work()
        return itertools.chain(self._constants, *live, *of_lab)

    def _observe(self, _: Runner, handled: HandledEntry) -> None:
        # Once for each scrape at most, so that it costs nothing where nobody scrapes.
        if self._scraped and handled.update.lab:
            self._scraped = False
            _READING_AHEAD.submit(self._read_ahead)

    def _read_ahead(self) -> None:
        """Both are kept until the next change. A scrape that finds them out of date reads them itself."""
        if self._plan.assays and self._site.store.health().state == "ok":
            self._lab(store_ok=True)
            list(self._record())

    def _settings(self) -> Iterator[Sample]:
        plan = self._plan
        about = ("model", plan.model.name), ("estimator", plan.method.name), ("plant", self._plant)
        yield "sensor_info", about, 1
        yield "interval_seconds", (), plan.settings.interval
        for quantity in self._runner.quantities:
            name, kind, labels = quantity.name, quantity.kind, self._variables[quantity.name]
            yield "variable_info", (*labels, ("kind", kind), ("role", _role(plan, name, kind))), 1
            yield "parameter_nominal", labels, nominal(plan, quantity)

    def _bands(self, row: Row | None) -> Iterator[Sample]:
        for name, limit in self._plan.limits_of(grade_of(self._runner)).items():
            yield "limit", self._variables[name] + _LOW, limit.low
            yield "limit", self._variables[name] + _HIGH, limit.high
        for each in self._site.analyses.standing(self._runner, row):
            labels = (("variable", each.variable), ("kind", each.kind))
            yield "in_band_probability", labels, each.probability
            for bound in "earliest", "likely", "latest":
                yield (
                    "time_to_limit_seconds",
                    (*labels, ("event", each.event), ("bound", bound)),
                    getattr(each, bound),
                )

    def _estimates(self) -> Iterator[Sample]:
        row = self._site.current(self._plan.name)
        quality = row.quality if row else "bad"
        yield "estimate_valid", (), quality != "bad"
        for each in QUALITIES:
            yield "quality", (("quality", each),), each == quality
        # A series must not come twice, and two reasons can have one flag.
        for code, severity, subject in dict.fromkeys(flags_of(row)):
            about = ("code", code), ("severity", severity), ("subject", subject)
            yield "flag_active", about, 1
        yield "between_batches", (), between_batches(self._site, self._runner)
        yield from self._bands(row)
        if not row:
            return
        yield "estimate_timestamp_seconds", (), row.estimate.time
        columns = (part.tolist() for part in (*row.estimate[1:], row.readings))
        for (labels, of_low, of_high), value, std, low, high, reading in zip(
            self._series, *columns, strict=True
        ):
            yield "estimate", labels, value
            yield "estimate_std", labels, std
            yield "estimate_bound", of_low, low
            yield "estimate_bound", of_high, high
            yield "reading", labels, reading

    def _learned(self) -> Iterator[Sample]:
        sensor = self._runner.sensor
        for kind, subject, factor in sensor.noise_levels():
            yield "noise_level_ratio", (("kind", kind), ("subject", subject)), factor
        for assay, factor in sensor.widening().items():
            yield "interval_widening_ratio", (("variable", assay),), factor

    def _alarms(self) -> Iterator[Sample]:
        active = {(alarm.kind, alarm.subject) for alarm in self._runner.alarms}
        for (kind, subject), count in (dict.fromkeys(active, 0) | self._tally.alarms).items():
            labels = (("kind", kind), ("subject", subject))
            yield "alarm_active", labels, (kind, subject) in active
            yield "alarms_total", labels, count

    def _work(self) -> Iterator[Sample]:
        yield "last_step_timestamp_seconds", (), self._tally.last_step
        yield "backlog_entries", (), self._runner.backlog
        yield "skipped_frames_total", (), self._runner.skipped
        yield "errors_total", (), self._runner.errors
        builder = self._site.feed_of(self._plan.name).builders.get(self._plan.name)
        counts = builder.irregularities.counts if builder else {}
        for (name, kind), count in list(counts.items()):
            yield "irregular_values_total", (("variable", name), ("kind", kind)), count
        for name, durations in ("step", self._tally.steps), ("revision", self._tally.revisions):
            buckets, bucket = durations.buckets(), f"{name}_duration_seconds_bucket"
            for bound, count in buckets:
                yield bucket, (("le", bound),), count
            yield f"{name}_duration_seconds_count", (), buckets[-1][1]
            yield f"{name}_duration_seconds_sum", (), durations.sum

    def _lab(self, store_ok: bool) -> list[Sample]:
        """Read from the store only after a change, or while the store may be lagging behind."""
        changes, (read_at, samples) = self._tally.lab_changes, self._lab_samples
        if read_at != changes or not store_ok:
            try:
                records = self._site.store.lab.read(self._plan.name, limit=_RECENT_RESULTS)
            except StoreError:  # a damaged store must not take with it the metric that tells of it
                return []
            samples = list(self._results(records))
            self._lab_samples = changes if store_ok else None, samples
        return samples

    def _record(self) -> Iterator[Sample]:
        try:
            assays = self._site.records[self._plan.name].read()
        except StoreError:
            return
        for assay, record in assays.items():
            labels = (("variable", assay),)
            for predictor, score in ("estimate", record.estimates), ("last_result", record.holding):
                whose = (*labels, ("predictor", predictor))
                yield "record_results", whose, score.results if score else 0
                if score:
                    yield "record_bias", (*whose, ("unit", record.unit)), score.bias
                    yield "record_rmse", (*whose, ("unit", record.unit)), score.rmse
                    yield "record_within_interval_ratio", whose, score.within_95
            for reason, count in record.left_out.items():
                yield "record_left_out_results", (*labels, ("reason", reason)), count

    def _results(self, records: list[LabRecord]) -> Iterator[Sample]:
        yield "lab_suspect_results", (), sum(record.status == "suspect" for record in records)
        latest = {
            assay: record
            for record in records
            if record.status == "applied"
            for assay in record.result.values
            if assay in self._plan.assays and assay not in record.result.below
        }
        for assay, record in latest.items():
            result, labels = record.result, (("variable", assay),)
            with_unit = (*labels, ("unit", self._plan.model.variables[assay].unit))
            expected, _ = (record.expected or {}).get(assay, (math.nan, math.nan))
            yield "lab_value", with_unit, result.values[assay]
            yield "lab_error", with_unit, expected - result.values[assay]
            yield "lab_delay_seconds", labels, result.reported_at - result.sampled_at
            yield "lab_sample_timestamp_seconds", labels, result.sampled_at


def _role(plan: SensorPlan, name: str, kind: str) -> str:
    if kind == "parameter":
        return kind
    return "assayed" if name in plan.assays else "measured" if name in plan.measurements else "inferred"
