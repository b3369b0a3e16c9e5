# For `promtool test rules`. Each case has a series that must raise its alert, and one that must not.
rule_files: [../../config/monitoring/alerts.yml, ../../config/monitoring/radar-alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="ldmingest", instance="a"}', values: 0x20}
      - {series: 'up{job="other", instance="b"}', values: 0x20}
      - {series: 'ldmingest_disk_trouble{instance="a"}', values: 1x20}
      - {series: 'ldmingest_disk_trouble{instance="b"}', values: 0x20}
      - {series: 'ldmingest_upstream_connected{upstream="down"}', values: 0x20}
      - {series: 'ldmingest_upstream_connected{upstream="blip"}', values: 1x13 0x6}
      - {series: 'ldmingest_upstream_connected{upstream="late"}', values: 1x20}
      - {series: 'ldmingest_upstream_lag_seconds{upstream="late"}', values: 300x20}
      - {series: 'ldmingest_upstream_lag_seconds{upstream="down"}', values: 300x20}
      - {series: 'ldmingest_upstream_lag_seconds{upstream="blip"}', values: 2x20}
    promql_expr_test:
      - expr: count by (alertname, instance, upstream) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="LdmingestDown", instance="a"}', value: 1}
          - {labels: '{alertname="DiskTrouble", instance="a"}', value: 1}
          - {labels: '{alertname="UpstreamDown", upstream="down"}', value: 1}
          - {labels: '{alertname="UpstreamLate", upstream="late"}', value: 1}
    alert_rule_test:
      - alertname: UpstreamLate
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, upstream: late}
            exp_annotations: {summary: Upstream late runs 5m 0s behind.}

  - interval: 1m
    input_series:
      - {series: 'ldmingest_last_record_timestamp_seconds{instance="a", site="DEAD"}', values: 60x40}
      - {series: 'ldmingest_last_record_timestamp_seconds{instance="a", site="FINE"}', values: 0+60x40}
      - {series: 'ldmingest_last_record_timestamp_seconds{instance="cut", site="DEAD"}', values: 60x40}
      - {series: 'ldmingest_last_record_timestamp_seconds{instance="new", site="KTLX"}', values: 0x40}
      - {series: 'ldmingest_upstream_connected{instance="a", upstream="u"}', values: 1x40}
      - {series: 'ldmingest_upstream_connected{instance="cut", upstream="u"}', values: 0x40}
      - {series: 'ldmingest_upstream_connected{instance="new", upstream="u"}', values: 1x40}
      - {series: 'ldmingest_disk_trouble{instance="a"}', values: 0x40}
      - {series: 'ldmingest_disk_trouble{instance="cut"}', values: 0x40}
      - {series: 'ldmingest_disk_trouble{instance="new"}', values: 0x40}
      - {series: 'process_start_time_seconds{instance="a"}', values: 0x40}
      - {series: 'process_start_time_seconds{instance="cut"}', values: 0x40}
      - {series: 'process_start_time_seconds{instance="new"}', values: 1200x40}
    promql_expr_test:
      - expr: count by (instance, site) (ALERTS{alertname="RadarSilent", alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{instance="a", site="DEAD"}', value: 1}

  - interval: 1m
    input_series:
      - {series: 'ldmingest_records_missing_total{site="HOLE"}', values: 0x5 2x15}
      - {series: 'ldmingest_records_late_total{site="HOLE"}', values: 0x6 1x14}
      - {series: 'ldmingest_records_missing_total{site="CURE"}', values: 0x5 2x15}
      - {series: 'ldmingest_records_late_total{site="CURE"}', values: 0x6 2x14}
      - {series: 'ldmingest_volumes_skipped_total{site="SKIP"}', values: 0x5 1x15}
      - {series: 'ldmingest_pqact_failures_total{entry="failing"}', values: 0+1x20}
      - {series: 'ldmingest_pqact_failures_total{entry="cured"}', values: 9x20}
      - {series: 'ldmingest_pqact_dropped_total{entry="dropping"}', values: 0+1x20}
      - {series: 'ldmingest_output_failures_total{output="dead"}', values: 0+1x20}
      - {series: 'ldmingest_output_failures_total{output="blip"}', values: 0x9 1x10}
      - {series: 'ldmingest_output_dropped_total{output="command"}', values: 0x5 1x15}
    promql_expr_test:
      - expr: count by (alertname, site, entry, output) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="RecordsMissing", site="HOLE"}', value: 1}
          - {labels: '{alertname="RecordsMissing", site="SKIP"}', value: 1}
          - {labels: '{alertname="ActionFailing", entry="failing"}', value: 1}
          - {labels: '{alertname="ActionFailing", entry="dropping"}', value: 1}
          - {labels: '{alertname="OutputFailing", output="dead"}', value: 1}
          - {labels: '{alertname="OutputFailing", output="command"}', value: 1}

  - interval: 1m
    input_series:
      - {series: 'ldmingest_upstream_connected{upstream="idle"}', values: 0x40}
      - {series: 'ldmingest_upstream_standing_by{upstream="idle"}', values: 1x40}
      - {series: 'ldmingest_upstream_lag_seconds{upstream="idle"}', values: 300x40}
      - {series: 'ldmingest_upstream_connected{upstream="active"}', values: 1x40}
      - {series: 'ldmingest_upstream_standing_by{upstream="active"}', values: 0x40}
      - {series: 'ldmingest_upstream_connected{upstream="needed but down"}', values: 0x40}
      - {series: 'ldmingest_upstream_standing_by{upstream="needed but down"}', values: 0x40}
      - {series: 'ldmingest_volumes_skipped_total{instance="bad"}', values: 0x20 1x20}
      - {series: 'ldmingest_lost_volumes{instance="bad"}', values: 0x20 1x20}
      - {series: 'ldmingest_volumes_skipped_total{instance="good"}', values: 0x20 1x20}
      - {series: 'ldmingest_lost_volumes{instance="good"}', values: 0x20 1x2 0x17}
      - {series: 'ldmingest_bucket_lag_seconds{instance="bad"}', values: 0+37x40}
      - {series: 'ldmingest_bucket_lag_seconds{instance="good"}', values: 3600-90x40}
      - {series: 'ldmingest_disk_time_left_seconds{instance="bad"}', values: 86400x40}
      - {series: 'ldmingest_disk_time_left_seconds{instance="good"}', values: Inf+0x40}
      - {series: 'ldmingest_parked_files{instance="bad"}', values: 0+1x40}
      - {series: 'ldmingest_parked_files{instance="good"}', values: 0x35 2x4}
      - {series: 'ldmingest_queue_age_seconds{instance="bad"}', values: 300x40}
      - {series: 'ldmingest_queue_bytes{instance="bad"}', values: 95x40}
      - {series: 'ldmingest_queue_max_bytes{instance="bad"}', values: 100x40}
      - {series: 'ldmingest_queue_age_seconds{instance="good"}', values: 300x40}
      - {series: 'ldmingest_queue_bytes{instance="good"}', values: 10x40}
      - {series: 'ldmingest_queue_max_bytes{instance="good"}', values: 100x40}
      - {series: 'ldmingest_server_listening{instance="bad"}', values: 0x40}
      - {series: 'ldmingest_server_listening{instance="good"}', values: 1x40}
      - {series: 'ldmingest_downstream_lag_seconds{instance="bad"}', values: 0+60x40}
      - {series: 'ldmingest_downstream_lag_seconds{instance="good"}', values: 1x40}
      - {series: 'ldmingest_downstream_missed_total{instance="bad"}', values: 0x30 50x9}
      - {series: 'ldmingest_downstream_missed_total{instance="good"}', values: 50x40}
      - {series: 'ldmingest_problems{instance="bad", area="config"}', values: 1x40}
      - {series: 'ldmingest_problems{instance="bad", area="scour"}', values: 1x40}
      - {series: 'ldmingest_problems{instance="good", area="config"}', values: 0x40}
      - {series: 'ldmingest_problems{instance="good", area="rtstats"}', values: 0x30 1x9}
      - {series: 'ldmingest_problems{instance="good", area="radar"}', values: 1x40}
    promql_expr_test:
      - expr: count by (alertname, instance, upstream, area) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="UpstreamDown", upstream="needed but down"}', value: 1}
          - {labels: '{alertname="StandbyActive", upstream="active"}', value: 1}
          - {labels: '{alertname="RecordsMissing", instance="bad"}', value: 1}
          - {labels: '{alertname="BucketBehind", instance="bad"}', value: 1}
          - {labels: '{alertname="DiskFillingUp", instance="bad"}', value: 1}
          - {labels: '{alertname="FilesWaiting", instance="bad"}', value: 1}
          - {labels: '{alertname="QueueTooShort", instance="bad"}', value: 1}
          - {labels: '{alertname="LdmPortClosed", instance="bad"}', value: 1}
          - {labels: '{alertname="DownstreamLate", instance="bad"}', value: 1}
          - {labels: '{alertname="DownstreamMissing", instance="bad"}', value: 1}
          - {labels: '{alertname="ReloadRefused", instance="bad", area="config"}', value: 1}
          - {labels: '{alertname="ProblemPersists", instance="bad", area="scour"}', value: 1}

  - interval: 1m
    input_series:
      - {series: 'ldmingest_feed_late{feed="CONDUIT"}', values: 1x20}
      - {series: 'ldmingest_feed_late{feed="NGRID"}', values: 0x12 1x7}
      - {series: 'ldmingest_feed_silent{feed="NIMAGE"}', values: 1x20}
      - {series: 'ldmingest_feed_silent{feed="NGRID"}', values: 0x20}
    promql_expr_test:
      - expr: count by (alertname, feed) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="FeedLate", feed="CONDUIT"}', value: 1}
          - {labels: '{alertname="FeedSilent", feed="NIMAGE"}', value: 1}

  - interval: 1m
    input_series:
      - {series: 'ldmingest_radar_operability{site="KLOT"}', values: 2x20}
      - {series: 'ldmingest_radar_operability{site="KDMX"}', values: 1x20}
    promql_expr_test:
      - expr: count by (alertname, site) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="RadarNeedsMaintenance", site="KLOT"}', value: 1}
