// Without `validatorUrl: null`, Swagger UI may send the description's address to a public validator.
SwaggerUIBundle({ url: "openapi.json", dom_id: "#routes", validatorUrl: null, deepLinking: true });
