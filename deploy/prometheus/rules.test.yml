# promtool test rules deploy/prometheus/rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: a healthy service raises nothing
    interval: 1m
    input_series:
      - { series: 'up{job="polysense"}', values: 1x10 }
      - { series: 'polysense_alarm_active{sensor="r1",kind="limit",subject="Mn"}', values: 0x10 }
      - { series: 'polysense_alarms_total{sensor="r1",kind="limit",subject="Mn"}', values: 3x10 }
      - { series: 'polysense_lab_suspect_results{sensor="r1"}', values: 0x10 }
      - { series: 'polysense_plant_connected{plant="dcs"}', values: 1x10 }
      - { series: 'polysense_estimate_valid{sensor="r1"}', values: 1x10 }
      - { series: 'polysense_last_step_timestamp_seconds{sensor="r1"}', values: 0+60x10 }
      - { series: 'polysense_interval_seconds{sensor="r1"}', values: 30x10 }
      - { series: 'polysense_backlog_entries{sensor="r1"}', values: 0 0 0 0 0 0 0 0 0 500 500 }
      - { series: 'polysense_skipped_frames_total{sensor="r1"}', values: 7x10 }
      - { series: polysense_store_ok, values: 1x10 }
      - { series: polysense_store_free_bytes, values: 5000000000x10 }
      - { series: 'polysense_plant_certificate_expiry_timestamp_seconds{plant="dcs"}', values: 9000000x10 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 10m, exp_samples: [] }

  - name: an alarm fires at once, and ends when it is cleared
    interval: 1m
    input_series:
      - { series: 'polysense_alarm_active{sensor="r1",kind="parameter_change",subject="m_I"}', values: 0 0 1 1 1 1 0 }
      - { series: 'polysense_alarms_total{sensor="r1",kind="parameter_change",subject="m_I"}', values: 0 0 1 1 1 1 1 }
    alert_rule_test:
      - { alertname: PolysenseProcessAlarm, eval_time: 1m }
      - alertname: PolysenseProcessAlarm
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, sensor: r1, kind: parameter_change, subject: m_I }
            exp_annotations: { summary: "r1: parameter_change on m_I. The operator's page says more." }
      - { alertname: PolysenseInstrumentAlarm, eval_time: 2m }
      - { alertname: PolysenseServiceAlarm, eval_time: 2m }
      - { alertname: PolysenseProcessAlarm, eval_time: 6m }

  - name: an alarm between two scrapes still fires
    interval: 1m
    input_series:
      - { series: 'polysense_alarm_active{sensor="r1",kind="sensor_fault",subject="T"}', values: 0x3 }
      - { series: 'polysense_alarms_total{sensor="r1",kind="sensor_fault",subject="T"}', values: 0 0 0 1 }
      - { series: 'polysense_alarms_total{sensor="r1",kind="estimator_fault",subject="estimator"}', values: 0 0 0 1 }
    alert_rule_test:
      - alertname: PolysenseInstrumentAlarm
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, sensor: r1, kind: sensor_fault, subject: T }
            exp_annotations: { summary: "r1: sensor_fault on T. Check the instrument." }
      - alertname: PolysenseServiceAlarm
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, sensor: r1, kind: estimator_fault, subject: estimator }
            exp_annotations: { summary: "r1: estimator_fault on estimator. The log says more." }

  - name: a service that is down fires after a minute
    interval: 1m
    input_series:
      - { series: 'up{job="polysense"}', values: 1 0 0 }
    alert_rule_test:
      - { alertname: PolysenseDown, eval_time: 1m }
      - &down
        alertname: PolysenseDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, job: polysense }
            exp_annotations:
              summary: Prometheus cannot scrape polysense. Check the service, its address and the token.

  - name: so does one that is not scraped at all
    interval: 1m
    alert_rule_test: [*down]

  - name: an invalid estimate fires, except between batches
    interval: 1m
    input_series:
      - { series: 'polysense_estimate_valid{sensor="r1"}', values: 0x5 }
      - { series: 'polysense_between_batches{sensor="r1"}', values: 0x5 }
      - { series: 'polysense_estimate_valid{sensor="r2"}', values: 0x5 }
      - { series: 'polysense_between_batches{sensor="r2"}', values: 1x5 }
    alert_rule_test:
      - alertname: PolysenseEstimateInvalid
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, sensor: r1 }
            exp_annotations: { summary: r1 has no estimate that is fit to use. }

  - name: silence is judged by each sensor's own interval
    interval: 1m
    input_series:
      - { series: 'polysense_last_step_timestamp_seconds{sensor="quick"}', values: 0x5 }
      - { series: 'polysense_interval_seconds{sensor="quick"}', values: 30x5 }
      - { series: 'polysense_last_step_timestamp_seconds{sensor="slow"}', values: 0x5 }
      - { series: 'polysense_interval_seconds{sensor="slow"}', values: 3600x5 }
    alert_rule_test:
      - alertname: PolysenseStepsStopped
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, sensor: quick }
            exp_annotations: { summary: quick has stopped taking frames. }

  - name: each remaining fault fires its own rule
    interval: 1m
    input_series:
      - { series: 'up{job="polysense"}', values: 1x6 }
      - { series: 'polysense_lab_suspect_results{sensor="r1"}', values: 1x6 }
      - { series: 'polysense_plant_connected{plant="dcs"}', values: 0x6 }
      - { series: 'polysense_alarm_active{sensor="r1",kind="link_down",subject="dcs"}', values: 1x6 }
      - { series: 'polysense_backlog_entries{sensor="r1"}', values: 20+20x6 }
      - { series: 'polysense_skipped_frames_total{sensor="r2"}', values: 0+5x6 }
      - { series: polysense_store_ok, values: 0x6 }
      - { series: polysense_store_free_bytes, values: 1000x6 }
      - { series: 'polysense_plant_certificate_expiry_timestamp_seconds{plant="dcs"}', values: 86400x6 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="PolysenseLabResultSuspect"}', value: 1 }
          - { labels: '{alertname="PolysensePlantDisconnected"}', value: 1 }
          - { labels: '{alertname="PolysenseFallingBehind"}', value: 2 }
          - { labels: '{alertname="PolysenseStoreFailing"}', value: 1 }
          - { labels: '{alertname="PolysenseDiskLow"}', value: 1 }
          - { labels: '{alertname="PolysenseCertificateExpiring"}', value: 1 }
