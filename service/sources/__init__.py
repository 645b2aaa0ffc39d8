"""Where plant data come from: OPC UA, and files."""
