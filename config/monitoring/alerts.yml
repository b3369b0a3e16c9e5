# docs/operations.md says what to do about each.
groups:
  - name: ldmingest
    rules:
      - alert: LdmingestDown
        expr: up{job="ldmingest"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "ldmingest on {{ $labels.instance }} does not answer."

      - alert: UpstreamDown
        expr: ldmingest_upstream_connected == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Upstream {{ $labels.upstream }} has been down for five minutes."

      - alert: UpstreamLate
        expr: ldmingest_upstream_lag_seconds > 120 and ldmingest_upstream_connected == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Upstream {{ $labels.upstream }} runs {{ $value | humanizeDuration }} behind."

      # Quiet while no feed is up, which would raise it for every radar. A radar that was asked for
      # but never heard has a time of 0, so it counts from the start of the process.
      - alert: RadarSilent
        expr: |
          time() - ldmingest_last_record_timestamp_seconds > 900
          and on (job, instance) time() - process_start_time_seconds > 900
          and on (job, instance) ldmingest_upstream_connected == 1
          and on (job, instance) ldmingest_disk_trouble == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Radar {{ $labels.site }} has sent nothing for twenty minutes."

      # Holes that stragglers have filled since do not count.
      - alert: RecordsMissing
        expr: |
          increase(ldmingest_records_missing_total[30m]) > increase(ldmingest_records_late_total[30m])
          or increase(ldmingest_volumes_skipped_total[30m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Radar {{ $labels.site }} has lost records or whole volumes."

      - alert: DiskTrouble
        expr: ldmingest_disk_trouble == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Reading is paused on {{ $labels.instance }}: the disk is full, read-only or slow."

      - alert: ActionFailing
        expr: increase(ldmingest_pqact_failures_total[15m]) > 0 or increase(ldmingest_pqact_dropped_total[15m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The pqact entry at {{ $labels.entry }} is failing or dropping products."

      - alert: OutputFailing
        expr: increase(ldmingest_output_failures_total[5m]) > 0 or increase(ldmingest_output_dropped_total[30m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Output {{ $labels.output }} is failing."
