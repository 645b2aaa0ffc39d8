"""Says where in a configuration a mistake is."""

import contextlib
from collections.abc import Iterator

from plant_models import ModelError
from plant_models.tables import SettingsError
from plant_models.units import UnitError


@contextlib.contextmanager
def placed(place: str) -> Iterator[None]:
    """Puts the place before any complaint about a setting."""
    try:
        yield
    except (SettingsError, UnitError, ModelError) as error:
        raise SettingsError(f"{place}: {error}") from error
