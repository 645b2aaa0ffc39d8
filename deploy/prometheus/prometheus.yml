global:
  # Short, because the simulated plant runs at a minute a second. 15s suits a real one.
  scrape_interval: 2s
  evaluation_interval: 2s

rule_files:
  - rules.yml

scrape_configs:
  - job_name: polysense
    static_configs:
      - targets: ["polysense:8000"]
    # For a service with tokens. Paths are relative to this file.
    # authorization:
    #   credentials_file: read-token
    # For a service with TLS:
    # scheme: https
    # tls_config:
    #   ca_file: cert.pem
