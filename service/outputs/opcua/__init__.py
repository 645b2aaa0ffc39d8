"""Results for the control system and the historian: our own OPC UA server, and write-back."""

from service.outputs.opcua.running import opcua_results

__all__ = ["opcua_results"]
