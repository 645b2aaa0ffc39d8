"""The `[store]` table."""

from pydantic import Field

from plant_models.tables import Table


class StoreSettings(Table):
    """The SQLite file that holds the journal, the histories, lab results and alarms."""

    path: str = Field("polysense.db", min_length=1)
    """The file, relative to the configuration."""
