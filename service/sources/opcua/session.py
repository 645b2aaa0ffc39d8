"""The services of one open session, in batches that keep to the server's limits."""

import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import TypeVar

from asyncua import Client, ua
from asyncua.ua.ua_binary import struct_from_binary

from service.config.plants import parse_tag, split_element
from service.sources.opcua.health import LEVEL, STATE, Health
from service.sources.opcua.namespaces import Namespaces
from service.sources.opcua.values import content

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Also for servers that state no limit: a larger request would hold up the event loop.
_LARGEST_BATCH = 500
_LIMITS = {
    "read": "MaxNodesPerRead",
    "write": "MaxNodesPerWrite",
    "monitor": "MaxMonitoredItemsPerCall",
    "translate": "MaxNodesPerTranslateBrowsePathsToNodeIds",
}


class Session:
    """`services` is asyncua's session, and `namespaces` the server's table as of the last `resolve`."""

    def __init__(self, client: Client, known: Namespaces) -> None:
        self.services = client.uaclient.session
        self.namespaces: list[str] = []
        self.limits = dict.fromkeys(_LIMITS, _LARGEST_BATCH)
        self._client, self._known = client, known

    async def read_limits(self) -> None:
        for service, name in _LIMITS.items():
            node = getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{name}")
            limit = content((await self.read([ua.NodeId(node)]))[0])
            if isinstance(limit, int) and limit > 0:
                self.limits[service] = min(limit, _LARGEST_BATCH)

    async def batched(
        self, service: str, items: Sequence[_Item], call: Callable[[list[_Item]], Awaitable[list[_Result]]]
    ) -> list[_Result]:
        """One result for each item, from as many calls as `limits[service]` makes necessary."""
        results: list[_Result] = []
        while batch := list(items[len(results) : len(results) + self.limits[service]]):
            try:
                answers = await call(batch)
            except ua.UaStatusCodeError as error:
                if error.code != ua.StatusCodes.BadTooManyOperations or len(batch) == 1:
                    raise
                self.limits[service] = len(batch) // 2  # the server has a limit that it does not state
                continue
            if len(answers or ()) != len(batch):
                raise ua.UaError(f"the server's answer to a {service} request is incomplete")
            results += answers
        return results

    async def resolve(self, tags: Iterable[str]) -> dict[str, ua.NodeId]:
        """The node of each tag whose namespace the server has. Indexes change, so they are read each time."""
        self.namespaces = await self._client.get_namespace_array()
        nodes = {}
        for tag in tags:
            node = split_element(tag)[0]
            if (index := self._known.index(node, self.namespaces)) is not None:
                nodes[tag] = ua.NodeId(parse_tag(node).identifier, index)
        self._known.save()
        return nodes

    def why_unresolved(self, tag: str) -> str:
        return self._known.why_absent(split_element(tag)[0], self.namespaces)

    async def health(self) -> Health:
        state, level = await self.read([STATE, LEVEL])
        return Health().updated(STATE, state).updated(LEVEL, level)

    async def read(
        self, nodes: Sequence[ua.NodeId], attribute: ua.AttributeIds = ua.AttributeIds.Value
    ) -> list[ua.DataValue]:
        return await self.batched("read", nodes, lambda batch: self.services.read(_reading(batch, attribute)))

    async def write(self, values: Sequence[tuple[ua.NodeId, ua.DataValue]]) -> list[ua.StatusCode]:
        items = [
            ua.WriteValue(NodeId=node, AttributeId=ua.AttributeIds.Value, Value=data) for node, data in values
        ]
        return await self.batched(
            "write", items, lambda batch: self.services.write(ua.WriteParameters(batch))
        )

    async def clock_offset(self) -> tuple[float, float]:
        """Bounds on how far the server's clock is ahead of ours, from one round trip."""
        if (protocol := self._client.uaclient.protocol) is None:
            raise ConnectionError
        # The response header is stamped when sent; the CurrentTime variable may be a second old.
        request = ua.ReadRequest(Parameters=_reading([STATE]))
        sent = time.time()
        answer = await protocol.send_request(request)
        received = time.time()
        theirs: float = struct_from_binary(ua.ReadResponse, answer).ResponseHeader.Timestamp.timestamp()
        return theirs - received, theirs - sent


def _reading(nodes: list[ua.NodeId], attribute: ua.AttributeIds = ua.AttributeIds.Value) -> ua.ReadParameters:
    return ua.ReadParameters(
        TimestampsToReturn=ua.TimestampsToReturn.Both,
        NodesToRead=[ua.ReadValueId(NodeId=node, AttributeId=attribute) for node in nodes],
    )
