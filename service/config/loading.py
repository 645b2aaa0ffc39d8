"""Reads a configuration file and checks all that can be checked without a plant."""

import functools
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from plant_models import Model, load_model
from plant_models.errors import suggest
from plant_models.tables import SettingsError, Table, read_text, read_toml, validate
from plant_models.tracing import trace
from service.config.files import FileSettings
from service.config.http import HttpSettings
from service.config.opcua_server import OpcUaServerSettings
from service.config.places import placed
from service.config.plan import SensorPlan
from service.config.planning import plan_sensor
from service.config.plants import PlantSettings
from service.config.sensors import SensorSettings
from service.config.shadows import with_shadows
from service.config.store import StoreSettings
from service.config.write_back import check_write_back
from service.errors import UserError


class Settings(Table):
    """A whole configuration file. Paths are relative to it."""

    http: HttpSettings = HttpSettings()
    store: StoreSettings = StoreSettings()
    opcua_server: OpcUaServerSettings | None = None
    files: FileSettings = FileSettings()
    plants: dict[str, PlantSettings] = {}
    sensors: dict[str, SensorSettings] = Field(min_length=1)

    @field_validator("plants", "sensors")
    @classmethod
    def _plain_names(cls, tables: dict[str, Any]) -> dict[str, Any]:
        for name in tables:
            if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name):
                raise ValueError(
                    f'the name "{name}" is used in addresses. Use up to 64 letters, digits, "_", "-" and ".".'
                )
        return tables


@dataclass(frozen=True)
class Configuration:
    """`store` is a file that the command line gave in place of the configured one.

    `models` are those that were given as objects, by the text that stands for them.
    """

    path: Path
    settings: Settings
    sensors: Mapping[str, SensorPlan]
    store: Path | None = None
    models: Mapping[str, Model] = field(default_factory=dict)
    given_text: str | None = None

    @property
    def text(self) -> str:
        return read_text(self.path) if self.given_text is None else self.given_text

    @property
    def folder(self) -> Path:
        return self.path.parent

    @property
    def store_file(self) -> Path:
        return self.store or self.settings.store.file(self.folder, self.sensors, self.settings.sensors)

    @property
    def namespace_file(self) -> Path:
        """The file that records the first URI seen for each namespace index in an `ns=` tag."""
        return self.store_file.with_suffix(".namespaces.json")

    def only(self, names: Collection[str]) -> "Configuration":
        """With just these sensors, or with all if none is named."""
        for name in names:
            if name not in self.sensors:
                raise UserError(f'{self.path} has no sensor "{name}". {suggest(name, self.sensors)}')
        return replace(self, sensors={n: plan for n, plan in self.sensors.items() if n in names or not names})

    def one(self, name: str | None) -> SensorPlan:
        chosen = self.only([name] if name else []).sensors
        if len(chosen) > 1:
            raise UserError(
                f"{self.path} has several sensors. Choose one with --sensor: {', '.join(chosen)}."
            )
        return next(iter(chosen.values()))

    def plant_of(self, plan: SensorPlan) -> str:
        """The plant of a sensor that is to run live, which needs a tag for all that it reads."""
        place, plants = f"{self.path}: sensors.{plan.name}", self.settings.plants
        if not plants or (not plan.settings.plant and len(plants) > 1):
            fix = f"Add one of: {', '.join(plants)}." if plants else "Add a [plants.NAME] table with its url."
            raise UserError(f'{place}: running live needs a "plant". {fix}')
        for signal in plan.online:
            if not signal.tag:
                raise UserError(f'{place}: {signal.name} has no "tag". Running live needs one; add it.')
        return plan.settings.plant or next(iter(plants))


def load_configuration(path: Path, listen: Mapping[str, str | None] | None = None) -> Configuration:
    """`listen` gives servers, by their table, another address. It is checked like the file's own."""
    with placed(str(path)):
        document = read_toml(path)
        for table, address in (listen or {}).items():
            if address and isinstance(document.setdefault(table, {}), dict):
                document[table]["listen"] = address
        return configure(document, path)


def configure(
    document: Mapping[str, Any],
    path: Path,
    models: Mapping[str, Model] | None = None,
    text: str | None = None,
) -> Configuration:
    """The configuration that `document` would be if it were saved at `path`."""
    given = models or {}
    model = functools.cache(lambda reference: given.get(reference) or load_model(reference, path.parent))
    settings, sensors = validate(Settings, with_shadows(document, model)), {}
    for name, sensor in settings.sensors.items():
        if sensor.plant and settings.plants and sensor.plant not in settings.plants:
            raise SettingsError(
                f'sensors.{name}.plant: there is no plant "{sensor.plant}". '
                f"{suggest(sensor.plant, settings.plants)}"
            )
        with placed(f"sensors.{name}.model"):
            trace(loaded := model(sensor.model))
        sensors[name] = plan_sensor(name, sensor, loaded)
    check_write_back(sensors.values())
    return Configuration(path, settings, sensors, models=given, given_text=text)


def with_estimator(plan: SensorPlan, name: str | None) -> SensorPlan:
    """The same sensor with another estimator, at its default options."""
    if name in (None, plan.method.name):
        return plan
    return plan_sensor(
        plan.name, plan.settings.model_copy(update={"estimator": {"name": name}}), plan.declared
    )
