"""One look at a server, for commissioning: what tags it has, and what they hold."""

import asyncio
import base64
import math
import time
from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

from asyncua import ua

from service.config.plants import PlantSettings, split_element
from service.sources.opcua.clocks import OFFSET_TOLERANCE
from service.sources.opcua.connector import Connector, LinkError
from service.sources.opcua.health import Health
from service.sources.opcua.namespaces import Namespaces
from service.sources.opcua.properties import local, state_names, units
from service.sources.opcua.session import Session
from service.sources.opcua.values import content, element_of, epoch, is_bad, number, status_name, to_sample
from service.sources.source import Sample

_MAX_VISITS, _BROWSE_SECONDS = 200_000, 120.0
_SECONDS_BETWEEN_LOOKS = 1.2  # most scans are done within a second


@dataclass(frozen=True)
class TagInfo:
    exists: bool
    fault: str
    """Why the tag is absent, or its present value unusable as a number. A time counts as a number."""
    type: str = ""
    unit: str = ""
    """As the server displays it, which may be in words that we do not know."""
    value: float | None = None
    text: str = ""
    """The present value for display, whatever its type."""
    time: float | None = None
    writable: bool = False
    history: bool = False
    states: tuple[str, ...] = ()
    """The names of its values, if it is an enumeration and they were asked for."""


@dataclass(frozen=True)
class Probe:
    """What `probe` found. If it could not connect, only `reason` is set."""

    connected: bool
    reason: str = ""
    clock_offset: float | None = None
    certificate_expiry: float | None = None
    tags: Mapping[str, TagInfo] = field(default_factory=dict)
    looks: Mapping[str, tuple[Sample, Sample]] = field(default_factory=dict)
    """Each tag as the link would hand it on, twice, a moment apart. Empty with a clock tag."""
    health: Health = field(default_factory=Health)
    periods: Mapping[str, float] = field(default_factory=dict)
    """The server's shortest sampling period for each tag, in seconds."""


async def probe(
    name: str,
    settings: PlantSettings,
    tags: Collection[str],
    folder: Path,
    namespaces: Namespaces | None = None,
    named: Collection[str] = (),
) -> Probe:
    """Connects once, and describes `tags` and the clock tag. Writes nothing."""
    connector = Connector(f"plants.{name}", settings, folder, namespaces)
    wanted = [*tags, settings.clock] if settings.clock else list(tags)
    try:
        async with connector.session() as session:
            offset = sum(await session.clock_offset()) / 2
            nodes = await session.resolve(wanted)
            described = await describe(session, list(nodes.values()), settings.uncertain == "use")
            found = dict(zip(nodes, described, strict=True))
            for tag in (tag for tag in nodes if found[tag].exists and split_element(tag)[1] is not None):
                data, absence = element_of(tag, (await session.read([nodes[tag]]))[0])
                value, fault = number(data, settings.uncertain == "use")
                found[tag] = replace(
                    found[tag],
                    value=None if fault else value,
                    fault=absence or fault,
                    text=_shown(content(data)),
                )
            for tag in (tag for tag in named if tag in nodes):
                found[tag] = replace(
                    found[tag], states=tuple((await state_names(session, nodes[tag]) or {}).values())
                )
            infos = {tag: found.get(tag) or TagInfo(False, session.why_unresolved(tag)) for tag in wanted}
            health = await session.health()
            fastest = map(
                content, await session.read(list(nodes.values()), ua.AttributeIds.MinimumSamplingInterval)
            )
            periods = {
                tag: ms / 1000 for tag, ms in zip(nodes, fastest, strict=True) if isinstance(ms, float)
            }
            looks = {} if settings.clock else await _look_twice(session, nodes, settings, offset)
    except Exception as error:  # whatever a server does, the answer is that it cannot be reached
        return Probe(False, connector.explain(error))
    return Probe(True, "", offset, connector.certificate_expiry, infos, looks, health, periods)


async def _look_twice(
    session: Session, nodes: Mapping[str, ua.NodeId], settings: PlantSettings, offset: float
) -> dict[str, tuple[Sample, Sample]]:
    async def look() -> list[Sample]:
        values = zip(nodes, await session.read(list(nodes.values())), strict=True)
        return [to_sample(tag, data, settings, time.time(), offset, OFFSET_TOLERANCE) for tag, data in values]

    if not (first := await look()):
        return {}
    await asyncio.sleep(_SECONDS_BETWEEN_LOOKS)
    return {before.tag: (before, after) for before, after in zip(first, await look(), strict=True)}


async def describe(session: Session, nodes: list[ua.NodeId], use_uncertain: bool = False) -> list[TagInfo]:
    values = await session.read(nodes)
    types = await session.read(nodes, ua.AttributeIds.DataType)
    levels = await session.read(nodes, ua.AttributeIds.UserAccessLevel)
    shown = await units(session, nodes)
    return [_info(*facts, use_uncertain) for facts in zip(values, types, levels, shown, strict=True)]


def _info(
    data: ua.DataValue, kind: ua.DataValue, level: ua.DataValue, unit: str, use_uncertain: bool
) -> TagInfo:
    if is_bad(kind.StatusCode):
        if kind.StatusCode.value == ua.StatusCodes.BadAttributeIdInvalid:
            return TagInfo(False, "it is a folder or an object, not a variable")
        return TagInfo(False, f"the server has no such tag ({status_name(kind.StatusCode)})")
    value, fault = number(data, use_uncertain)
    held, access = content(data), content(level)
    if isinstance(held, datetime) and not is_bad(data.StatusCode):
        value, fault = held.timestamp(), ""
    bits = access if isinstance(access, int) else 0
    return TagInfo(
        exists=True,
        fault=fault,
        type=type_name(kind, data),
        unit=unit,
        value=None if math.isnan(value) else value,
        text=_shown(held),
        time=epoch(data.SourceTimestamp) or epoch(data.ServerTimestamp),
        writable=bool(bits >> ua.AccessLevel.CurrentWrite & 1),
        history=bool(bits >> ua.AccessLevel.HistoryRead & 1),
    )


def _shown(held: object) -> str:
    return "" if held is None else f"{held:.7g}" if isinstance(held, float) else str(held)[:80]


def type_name(kind: ua.DataValue, data: ua.DataValue) -> str:
    """The declared type if it is a built-in one; for an abstract or derived type, that of the value."""
    declared = content(kind)
    if (
        isinstance(declared, ua.NodeId)
        and declared.NamespaceIndex == 0
        and declared.Identifier in range(1, 22)
    ):
        return str(ua.VariantType(declared.Identifier).name)
    return "" if content(data) is None else str(data.Value.VariantType.name)


async def find_tags(
    session: Session, under: str | None, match: str, limit: int
) -> tuple[dict[str, tuple[str, TagInfo]], bool]:
    """Variables whose path or id contains `match`, as {tag: (path, facts)}, and whether that is all."""
    roots = await session.resolve([under] if under else [])
    if under and (
        not roots or is_bad((await session.read([roots[under]], ua.AttributeIds.NodeClass))[0].StatusCode)
    ):
        raise LinkError(f'the server has no node "{under}". Leave out --under to see what it has')
    root = roots[under] if under else ua.NodeId(ua.ObjectIds.ObjectsFolder)
    waiting, seen = deque([(root, "")]), {root, ua.NodeId(ua.ObjectIds.Server)}
    found: dict[ua.NodeId, str] = {}
    deadline = time.monotonic() + _BROWSE_SECONDS
    while waiting and len(found) <= limit and len(seen) < _MAX_VISITS and time.monotonic() < deadline:
        parent, path = waiting.popleft()
        for reference in await _children(session, parent):
            if (node := local(reference.NodeId)) in seen:
                continue
            seen.add(node)
            name = f"{path}/{reference.DisplayName.Text or reference.BrowseName.Name}"
            waiting.append((node, name))
            wanted = match.casefold() in f"{name}\n{_tag(node, session.namespaces)}".casefold()
            if reference.NodeClass == ua.NodeClass.Variable and wanted:
                found[node] = name[1:]
    nodes = list(found)[:limit]
    infos = await describe(session, nodes)
    tags = {
        _tag(node, session.namespaces): (found[node], info) for node, info in zip(nodes, infos, strict=True)
    }
    return tags, not waiting and len(found) <= limit


async def _children(session: Session, node: ua.NodeId) -> list[ua.ReferenceDescription]:
    description = ua.BrowseDescription(
        NodeId=node,
        BrowseDirection=ua.BrowseDirection.Forward,
        ReferenceTypeId=ua.NodeId(ua.ObjectIds.HierarchicalReferences),
        IncludeSubtypes=True,
        NodeClassMask=ua.NodeClass.Object | ua.NodeClass.Variable,
        ResultMask=ua.BrowseResultMask.All,
    )
    view = ua.ViewDescription(Timestamp=ua.get_win_epoch())
    (result,) = await session.services.browse(ua.BrowseParameters(view, 1000, [description]))
    references = list(result.References or ())
    while result.ContinuationPoint and len(references) < _MAX_VISITS:
        (result,) = await session.services.browse_next(
            ua.BrowseNextParameters(False, [result.ContinuationPoint])
        )
        references += result.References or ()
    property_of = ua.NodeId(ua.ObjectIds.HasProperty)
    return [reference for reference in references if reference.ReferenceTypeId != property_of]


def _tag(node: ua.NodeId, namespaces: list[str]) -> str:
    """By namespace URI, which unlike the index survives a restart of the server."""
    index, identifier = node.NamespaceIndex, node.Identifier
    if isinstance(identifier, bytes):
        text = f"b={base64.b64encode(identifier).decode()}"
    else:
        kind = "i" if isinstance(identifier, int) else "s" if isinstance(identifier, str) else "g"
        text = f"{kind}={identifier}"
    if 0 < index < len(namespaces):
        return f"nsu={namespaces[index].replace(';', '%3B')};{text}"
    return f"ns={index};{text}"
