"""Plant values over OPC UA.

link, redundancy        keep one server's connection up, or a redundant pair's, as a `Source`
connector, session      log in, and call the server's services
subscription, delivery  receive the changes, and turn them into samples (values) on the plant's time (clocks)
inspection              one-off reads, for `check --connect` and `browse`
"""

from service.sources.opcua.inspection import probe
from service.sources.opcua.link import Link
from service.sources.opcua.opening import OpcUaSource, open_plant
from service.sources.source import Sample

__all__ = ["Link", "OpcUaSource", "Sample", "open_plant", "probe"]
