"""The way the simulator refuses."""


class ScenarioError(ValueError):
    """A scenario or recording cannot be run as asked. The message names the place and the fix."""
