"""What a server says of itself. One that has lost its controllers may go on calling its last values Good."""

from typing import NamedTuple, Self

from asyncua import ua

from service.sources.opcua.values import content, is_bad

STATE, LEVEL = ua.NodeId(ua.ObjectIds.Server_ServerStatus_State), ua.NodeId(ua.ObjectIds.Server_ServiceLevel)
# The ranges of OPC 10000-4, 6.6.2.4.2. Between the last two, a server is degraded.
MAINTENANCE, NO_DATA, HEALTHY = 0, 1, 200
_STATES = {state.value: state.name for state in ua.ServerState}


class Health(NamedTuple):
    """Its ServerState and ServiceLevel. Each is None if the server does not give it."""

    state: int | None = None
    level: int | None = None

    def updated(self, node: ua.NodeId, data: ua.DataValue) -> Self:
        """With a new value of `node`, which is `STATE` or `LEVEL`."""
        held = content(data)
        value = int(held) if isinstance(held, int) and not is_bad(data.StatusCode) else None
        return self._replace(state=value) if node == STATE else self._replace(level=value)

    def fault(self, min_level: int) -> str:
        """Why none of its values can be used, or ""."""
        if self.state not in (None, ua.ServerState.Running):
            return f"the server reports its state as {_STATES.get(self.state, self.state)}"
        if min_level and self.level is not None and self.level <= NO_DATA:
            meaning = "it is under maintenance" if self.level == MAINTENANCE else "it has no data"
            fix = " (if it never sets one, write min_service_level = 0)" * (self.level == MAINTENANCE)
            return f"the server reports ServiceLevel {self.level}: {meaning}{fix}"
        return ""

    def degradation(self, min_level: int) -> str:
        """Why some of its values may be old, or ""."""
        return f"ServiceLevel {self.level}" if self.level is not None and self.level < min_level else ""
