"""What a server says about a tag beside its value: its unit, and the names of its states."""

from asyncua import ua

from service.sources.opcua.session import Session
from service.sources.opcua.values import content, text_of


async def units(session: Session, nodes: list[ua.NodeId]) -> list[str]:
    found = await _property(session, nodes, "EngineeringUnits")
    return [one.DisplayName.Text or "" if isinstance(one, ua.EUInformation) else "" for one in found]


async def state_names(session: Session, node: ua.NodeId) -> dict[float, str] | None:
    """Those of a multi-state variable, or else of its enumerated type. None if there is no such variable."""
    kind = content((await session.read([node], ua.AttributeIds.DataType))[0])
    if not isinstance(kind, ua.NodeId):
        return None
    strings, values = [await _property(session, [node, kind], name) for name in ("EnumStrings", "EnumValues")]
    for listed, numbered in zip(strings, values, strict=True):
        if isinstance(listed, list):
            return {number: text_of(name) or "" for number, name in enumerate(listed)}
        if isinstance(numbered, list):
            return {
                one.Value: text_of(one.DisplayName) or "" for one in numbered if hasattr(one, "DisplayName")
            }
    return {}


def local(node: ua.NodeId) -> ua.NodeId:
    """An ExpandedNodeId, as browsing gives it, as the plain NodeId that other services take."""
    return ua.NodeId(node.Identifier, node.NamespaceIndex)


async def _property(session: Session, nodes: list[ua.NodeId], name: str) -> list[object]:
    step = ua.RelativePathElement(ua.NodeId(ua.ObjectIds.HasProperty), False, True, ua.QualifiedName(name, 0))
    paths = [ua.BrowsePath(node, ua.RelativePath([step])) for node in nodes]
    try:
        results = await session.batched("translate", paths, session.services.translate_browsepaths_to_nodeids)
    except ua.UaStatusCodeError:  # small servers do without this service
        return [None] * len(nodes)
    holders = {
        place: local(result.Targets[0].TargetId) for place, result in enumerate(results) if result.Targets
    }
    values = dict(zip(holders, map(content, await session.read(list(holders.values()))), strict=True))
    return [values.get(place) for place in range(len(nodes))]
