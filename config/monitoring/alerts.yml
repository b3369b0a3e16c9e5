# docs/monitoring.md says what to do about each.
groups:
  - name: ldmingest
    rules:
      - alert: LdmingestDown
        expr: up{job="ldmingest"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "ldmingest on {{ $labels.instance }} does not answer."

      # A standby that is not needed is not connected either.
      - alert: UpstreamDown
        expr: ldmingest_upstream_connected == 0 unless ldmingest_upstream_standing_by == 1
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

      # The daemon judges these two, since it can tell catching up from lateness, and knows each feed's habit.
      - alert: FeedLate
        expr: ldmingest_feed_late == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The feed {{ $labels.feed }} comes late to {{ $labels.instance }}."

      - alert: FeedSilent
        expr: ldmingest_feed_silent == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The feed {{ $labels.feed }} has gone silent on {{ $labels.instance }}."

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

      # Holes that stragglers have filled since do not count, nor do lost volumes once all have been fetched.
      - alert: RecordsMissing
        expr: |
          increase(ldmingest_records_missing_total[30m]) > increase(ldmingest_records_late_total[30m])
          or (increase(ldmingest_volumes_skipped_total[30m]) > 0 unless on (job, instance) ldmingest_lost_volumes == 0)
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

      - alert: StandbyActive
        expr: ldmingest_upstream_standing_by == 0 and ldmingest_upstream_connected == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The standby {{ $labels.upstream }} is doing the work of another upstream."

      - alert: BucketBehind
        expr: ldmingest_bucket_lag_seconds > 300
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The chunks bucket is followed {{ $value | humanizeDuration }} behind on {{ $labels.instance }}."

      - alert: DiskFillingUp
        expr: ldmingest_disk_time_left_seconds < 2 * 86400
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.disk }} on {{ $labels.instance }} will be full in {{ $value | humanizeDuration }}."

      - alert: FilesWaiting
        expr: ldmingest_parked_files > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Volumes on {{ $labels.instance }} wait for a folder that cannot be written."

      - alert: ReloadRefused
        expr: ldmingest_problems{area="config"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The configuration on {{ $labels.instance }} is not in force, and the next start may fail."

      - alert: QueueTooShort
        expr: ldmingest_queue_age_seconds < 900 and ldmingest_queue_bytes > 0.8 * ldmingest_queue_max_bytes
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The queue on {{ $labels.instance }} is full with only {{ $value | humanizeDuration }} of products."

      - alert: LdmPortClosed
        expr: ldmingest_server_listening == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The LDM port of {{ $labels.instance }} is not open, so no downstream is fed."

      - alert: DownstreamLate
        expr: ldmingest_downstream_lag_seconds > 300
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Downstream {{ $labels.downstream }} runs {{ $value | humanizeDuration }} behind."

      - alert: DownstreamMissing
        expr: increase(ldmingest_downstream_missed_total[30m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Downstream {{ $labels.downstream }} has missed products."

      # For whatever has no alert of its own: backfill, scour, rtstats, retention, the clock, pictures and the log.
      - alert: ProblemPersists
        expr: ldmingest_problems{area!~"config|upstream|feed|radar"} > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "ldmingest on {{ $labels.instance }} has had a {{ $labels.area }} problem for half an hour."
