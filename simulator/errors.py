"""The error that the simulator raises."""

from plant_models.tables import SettingsError


class ScenarioError(SettingsError):
    """A scenario or recording cannot be run as asked. The message names the place and the fix."""
