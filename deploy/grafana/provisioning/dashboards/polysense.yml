apiVersion: 1
providers:
  - name: polysense
    type: file
    options:
      path: /etc/grafana/dashboards
