"""Builds and sets the nodes of our namespace. A node's id is its path, such as "r101/estimates/Mn"."""

import dataclasses
import math
from datetime import UTC, datetime
from typing import Any

from asyncua import Server, ua

from service.times import as_datetime

NAMESPACE = "urn:polysense"

_UNITS_NAMESPACE = "http://www.opcfoundation.org/UA/units/un/cefact"
# UN/CEFACT common codes. Any other unit is published by its name alone.
_UNIT_CODES = {
    "K": "KEL",
    "degC": "CEL",
    "kg": "KGM",
    "kg/h": "E93",
    "kg/m3": "KMQ",
    "kmol/m3": "B46",
    "mol": "C34",
    "mol/L": "C38",
    "L": "LTR",
    "m3": "MTQ",
    "m3/h": "MQH",
    "Pa": "PAL",
    "bar": "BAR",
    "W": "WTT",
    "kW": "KWT",
    "%": "P1",
}


class Nodes:
    def __init__(self, server: Server, index: int) -> None:
        self._server = server
        self._index = index

    def id(self, path: str) -> ua.NodeId:
        return ua.StringNodeId(path, self._index)

    async def add_folder(self, path: str, description: str = "") -> None:
        attributes = ua.ObjectAttributes(Description=ua.LocalizedText(description))
        await self._add(path, attributes, ua.ObjectIds.Organizes, ua.ObjectIds.FolderType)

    async def add_variable(self, path: str, kind: str, description: str) -> None:
        attributes = _variable(getattr(ua.ObjectIds, kind), description)
        await self._add(path, attributes, ua.ObjectIds.HasComponent, ua.ObjectIds.BaseDataVariableType)
        await self._set_waiting(path)

    async def add_analog(self, path: str, description: str, unit: str, limits: tuple[float, float]) -> None:
        """Built by hand: instantiating the type would give an abstract number and unused properties."""
        attributes = _variable(ua.ObjectIds.Double, description)
        attributes.Historizing = True
        attributes.AccessLevel = attributes.UserAccessLevel = (
            ua.AccessLevel.CurrentRead.mask | ua.AccessLevel.HistoryRead.mask
        )
        await self._add(path, attributes, ua.ObjectIds.HasComponent, ua.ObjectIds.AnalogItemType)
        await self._set_waiting(path)
        code, name = _UNIT_CODES.get(unit), ua.LocalizedText(unit)
        properties = {
            "EngineeringUnits": ua.EUInformation(
                _UNITS_NAMESPACE, int.from_bytes(code.encode()) if code else -1, name, name
            ),
            # NaN is how OPC UA says that a limit is not known.
            "EURange": ua.Range(*(float(limit) if math.isfinite(limit) else math.nan for limit in limits)),
        }
        for key, value in properties.items():
            attributes = _variable(getattr(ua.ObjectIds, type(value).__name__), "")
            attributes.Value = ua.Variant(value)
            await self._add(f"{path}/{key}", attributes, ua.ObjectIds.HasProperty, ua.ObjectIds.PropertyType)

    async def set(self, path: str, data: ua.DataValue) -> None:
        data = dataclasses.replace(data, ServerTimestamp=datetime.now(UTC))
        # Checked, since the server's own shortcut would pass over a wrong type in silence.
        space = self._server.iserver.aspace
        (await space.write_attribute_value(self.id(path), ua.AttributeIds.Value, data)).check()

    async def set_plain(self, path: str, value: object, kind: str, time: float) -> None:
        await self.set(
            path, ua.DataValue(ua.Variant(value, ua.VariantType[kind]), SourceTimestamp=as_datetime(time))
        )

    async def _set_waiting(self, path: str) -> None:
        await self.set(path, ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadWaitingForInitialData)))

    async def _add(self, path: str, attributes: Any, reference: int, definition: int) -> None:
        parent, _, name = path.rpartition("/")
        attributes.DisplayName = ua.LocalizedText(name)
        item = ua.AddNodesItem(
            ParentNodeId=self.id(parent) if parent else ua.NodeId(ua.ObjectIds.ObjectsFolder),
            ReferenceTypeId=ua.NodeId(reference),
            RequestedNewNodeId=self.id(path),
            BrowseName=ua.QualifiedName(name, 0 if definition == ua.ObjectIds.PropertyType else self._index),
            NodeClass=ua.NodeClass.Object if definition == ua.ObjectIds.FolderType else ua.NodeClass.Variable,
            NodeAttributes=attributes,
            TypeDefinition=ua.NodeId(definition),
        )
        (result,) = await self._server.iserver.isession.add_nodes([item])
        result.StatusCode.check()


def _variable(data_type: int, description: str) -> ua.VariableAttributes:
    return ua.VariableAttributes(
        Description=ua.LocalizedText(description),
        DataType=ua.NodeId(data_type),
        ValueRank=ua.ValueRank.Scalar,
        AccessLevel=ua.AccessLevel.CurrentRead.mask,
        UserAccessLevel=ua.AccessLevel.CurrentRead.mask,
    )
