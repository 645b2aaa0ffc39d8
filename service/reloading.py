"""Reads the configuration again while the service runs. Only the sensors that differ are touched."""

import asyncio
import dataclasses
import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from plant_models import ModelError
from plant_models.tables import SettingsError
from service.config.loading import Configuration
from service.config.plan import SensorPlan
from service.errors import UserError
from service.live.feeds import RunningFeeds
from service.live.fingerprint import fingerprint, model_fingerprint
from service.live.site import Site
from service.outputs.opcua import OpcUaResults
from service.sensing.sensor import Sensor
from service.store import StoreError
from service.store.audit import Actor, Audit

log = logging.getLogger(__name__)

_MOST_KEYS_NOTED = 40


class Reloaded(NamedTuple):
    """`changed` has, by sensor, each key that differs, with its old and new value."""

    added: list[str]
    changed: dict[str, list[str]]
    removed: list[str]

    @property
    def starting(self) -> list[str]:
        return [*self.changed, *self.added]

    @property
    def stopping(self) -> list[str]:
        return [*self.changed, *self.removed]

    def details(self) -> dict[str, str]:
        """By sensor, for the log and the audit trail."""
        details = dict.fromkeys(self.added, "added") | dict.fromkeys(self.removed, "removed")
        for name, keys in self.changed.items():
            details[name] = "; ".join(keys[:_MOST_KEYS_NOTED]) + "; and more" * (len(keys) > _MOST_KEYS_NOTED)
        return details


class Reloader:
    def __init__(
        self, site: Site, feeds: RunningFeeds, results: OpcUaResults, read: Callable[[], Configuration]
    ) -> None:
        self._site, self._feeds, self._results, self._read = site, feeds, results, read
        self._one_at_a_time = asyncio.Lock()

    async def reload(self, by: Actor) -> Reloaded:
        """Raises UserError, with nothing changed, if the file cannot be used."""
        # A client that goes away must not leave it half done.
        return await asyncio.shield(self._reload(by))

    async def follow(self, signals: asyncio.Event) -> None:
        """Reloads each time that the event is set."""
        while await signals.wait():
            signals.clear()
            try:
                await self.reload(Actor("signal"))
            except UserError as error:
                log.error("The configuration was not reloaded, and nothing has changed: %s", error)
            except Exception:
                log.exception("The reload failed. Restart the service.")

    async def close(self) -> None:
        """Waits for a reload that is under way, and lets no other begin."""
        await self._one_at_a_time.acquire()

    async def _reload(self, by: Actor) -> Reloaded:
        async with self._one_at_a_time:
            configuration, changes = await asyncio.to_thread(self._prepare)
            # First, because a restart after a crash would put the new file into effect too.
            await asyncio.to_thread(self._audit, changes, by)
            await self._apply(configuration, changes)
            told = " ".join(f"{name}: {detail}." for name, detail in changes.details().items())
            log.info("The configuration was reloaded. %s", told or "No sensor differs.")
            return changes

    def _prepare(self) -> tuple[Configuration, Reloaded]:
        """Reads and checks the file, and changes nothing."""
        old = self._site.configuration
        if reason := self._site.store.health().reason:
            raise UserError(f"a sensor's state is handed over through the store. Mend that first. {reason}")
        try:
            new = dataclasses.replace(self._read(), store=old.store_file)
            _refuse_what_needs_a_restart(old, new)
            changes = _changes(old.sensors, new.sensors)
            for plan in new.sensors.values():
                new.plant_of(plan)  # raises if it has none
            for name in changes.starting:
                Sensor(new.sensors[name])  # compiles the model while the old one still runs
            self._feeds.check(new, changes.starting)
        except (SettingsError, ModelError, OSError) as error:
            raise UserError(str(error)) from error
        # An untouched sensor keeps the plan that its runner has.
        plans = {
            name: plan if name in changes.starting else old.sensors[name]
            for name, plan in new.sensors.items()
        }
        return dataclasses.replace(new, sensors=plans), changes

    def _audit(self, changes: Reloaded, by: Actor) -> None:
        try:
            with self._site.store.database.writing() as db:
                for name, detail in changes.details().items():
                    Audit.note(db, name, "reloaded", "configuration", detail, by)
        except StoreError as error:
            log.warning("The reload is missing from the audit trail: %s", error)

    async def _apply(self, configuration: Configuration, changes: Reloaded) -> None:
        site = self._site
        await self._results.release(changes.stopping)
        await self._feeds.release(changes.stopping)
        site.configuration = configuration
        for name in changes.removed:
            await asyncio.to_thread(site.remove, name)
        runners = [
            await asyncio.to_thread(site.make_runner, configuration.sensors[name])
            for name in changes.starting
        ]
        await self._feeds.take(runners)
        for runner in runners:
            runner.start()
        await self._results.take(changes.starting)


def _changes(old: Mapping[str, SensorPlan], new: Mapping[str, SensorPlan]) -> Reloaded:
    return Reloaded(
        [name for name in new if name not in old],
        {name: keys for name in new if name in old and (keys := list(_differences(old[name], new[name])))},
        [name for name in old if name not in new],
    )


def _refuse_what_needs_a_restart(old: Configuration, new: Configuration) -> None:
    fixed = {
        key: (getattr(old.settings, key), getattr(new.settings, key))
        for key in ("http", "store", "opcua_server")
    }
    fixed |= {
        f"plants.{n}": (each, new.settings.plants.get(n, each)) for n, each in old.settings.plants.items()
    }
    if differing := [key for key, (before, after) in fixed.items() if before != after]:
        raise UserError(
            f"{new.path}: a change of [{differing[0]}] needs a restart. Restart the service, or undo it."
        )


def _differences(old: SensorPlan, new: SensorPlan) -> Iterator[str]:
    before, after = (
        dict(_flat(plan.settings.model_dump(mode="json", exclude_defaults=True))) for plan in (old, new)
    )
    keys = [key for key in {**before, **after} if before.get(key) != after.get(key)]
    yield from (
        f"{key} from {before.get(key, 'the default')} to {after.get(key, 'the default')}" for key in keys
    )
    if model_fingerprint(old.declared) != model_fingerprint(new.declared):
        yield "the model's equations or variables"
    elif not keys and fingerprint(old) != fingerprint(new):
        yield "the order of its entries"


def _flat(table: Mapping[str, Any], place: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from _flat(value, f"{place}{key}.")
        else:
            yield f"{place}{key}", value
