"""The operator's page. The routes under /page serve it alone: they are no promise, and not in OpenAPI."""
