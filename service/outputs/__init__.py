"""Where results go: REST, Prometheus, OPC UA and files."""
