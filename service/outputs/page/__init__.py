"""The operator's page. Its routes serve the page alone, so they are left out of the OpenAPI description."""
