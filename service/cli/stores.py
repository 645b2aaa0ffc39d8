"""Which store `backup` and `restore` work on."""

from pathlib import Path
from typing import NamedTuple


class ChosenStore(NamedTuple):
    file: Path
    sensors: list[str]
    related: list[Path]  # the other stores whose names say that one of these sensors ran in them


def chosen_store(config: Path, only: list[str] | None, store: Path | None) -> ChosenStore:
    """The store that `serve` would use with these options."""
    from plant_models.errors import suggest
    from plant_models.tables import read_toml, validate
    from service.config.loading import Settings
    from service.config.places import placed
    from service.errors import UserError

    # The models are not loaded: a half-edited one must not stop the nightly backup.
    with placed(str(config)):
        settings = validate(Settings, read_toml(config))
    for name in only or ():
        if name not in settings.sensors:
            raise UserError(f'{config} has no sensor "{name}". {suggest(name, settings.sensors)}')
    sensors = only or list(settings.sensors)
    file = store or settings.store.file(config.parent, sensors, settings.sensors)
    related = settings.store.files_of(config.parent, sensors)
    return ChosenStore(file, sensors, [other for other in related if other.resolve() != file.resolve()])
