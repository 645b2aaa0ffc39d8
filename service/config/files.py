"""The `[files]` table: what a data or lab file cannot say about itself."""

from plant_models.tables import Table


class FileSettings(Table):
    """How to read data and lab files. Whatever is left out is detected."""

    time_zone: str | None = None
    """The zone of times that are written without one, such as "Europe/Berlin"."""
