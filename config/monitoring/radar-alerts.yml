# What the radars say of themselves. You cannot mend it, so these are off until prometheus.yml names this file.
groups:
  - name: radars
    rules:
      - alert: RadarNeedsMaintenance
        expr: ldmingest_radar_operability >= 2
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.site }} reports that it must be repaired, or is out of service."
