"""The way the service refuses."""


class UserError(ValueError):
    """A user's mistake. The message names the place, the value and the fix; the exit status is 2."""
