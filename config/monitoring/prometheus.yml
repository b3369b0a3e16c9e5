global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml
  # - radar-alerts.yml

scrape_configs:
  - job_name: ldmingest
    static_configs:
      # The compose service. Outside Docker: 127.0.0.1:9388
      - targets: ["ldmingest:9388"]
