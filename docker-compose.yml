# docker compose up -d                                       a real feed; set it in .env
# docker compose --profile bucket up -d                      the public bucket, with no LDM
# docker compose --profile relay up -d                       a real feed, passed on to other LDMs
# docker compose --profile demo up                           simulated radars
# docker compose --profile live --profile monitoring up -d   with Prometheus and Grafana
# No web port has a login, so all of them are published on loopback only.

x-daemon: &daemon
  image: ldmingest:local
  # No registry has this image, and one that had the name would be a stranger's.
  pull_policy: build
  build:
    context: .
    args:
      EXTRAS: ${EXTRAS:-}
  # The files then belong to you on the host, and you can delete them.
  user: ${PUID:-1000}:${PGID:-1000}
  volumes:
    - ${DATA_DIR:-./data}:/data
  ports:
    - 127.0.0.1:9388:9388
  # Reaps what a decoder leaves behind.
  init: true
  # The daemon gives its own stop 25 s.
  stop_grace_period: 40s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-real: &real
  <<: *daemon
  restart: unless-stopped
  env_file: [./config/docker/defaults.env, .env]
  environment: &variables
    LDMINGEST_UPSTREAM:
    LDMINGEST_SITES:
  volumes:
    - ${DATA_DIR:-./data}:/data
    # The folder, because a mounted file would not show an editor's new copy.
    - ${SETTINGS_DIR:-./config/docker}:/etc/ldmingest-compose:ro

# Run one of the first four at a time. Prometheus finds it under the name ldmingest.
services:
  ldmingest:
    <<: *real
    profiles: [live]

  # From the public bucket, with no LDM and no account. It needs LDMINGEST_SITES.
  bucket:
    <<: *real
    profiles: [bucket]
    command: [run, --bucket]
    networks:
      default:
        aliases: [ldmingest]

  # From an LDM, and on to the hosts in LDMINGEST_SERVER_ALLOW.
  relay:
    <<: *real
    profiles: [relay]
    environment:
      <<: *variables
      # A high port needs no privilege inside the container.
      LDMINGEST_SERVER_LISTEN: 0.0.0.0:3880
    ports:
      - 127.0.0.1:9388:9388
      - "388:3880"
    networks:
      default:
        aliases: [ldmingest]

  demo:
    <<: *daemon
    profiles: [demo]
    command: [demo, --data-dir, /data/demo]
    networks:
      default:
        aliases: [ldmingest]

  prometheus:
    image: prom/prometheus:v2.53.4
    profiles: [monitoring]
    restart: unless-stopped
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./config/monitoring/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./config/monitoring/alerts.yml:/etc/prometheus/alerts.yml:ro
      - ./config/monitoring/radar-alerts.yml:/etc/prometheus/radar-alerts.yml:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:11.6.0
    profiles: [monitoring]
    restart: unless-stopped
    depends_on: [prometheus]
    ports:
      - 127.0.0.1:3000:3000
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboard.json
    volumes:
      - ./config/monitoring/grafana-datasource.yml:/etc/grafana/provisioning/datasources/prometheus.yml:ro
      - ./config/monitoring/dashboard.json:/etc/grafana/dashboard.json:ro

volumes:
  prometheus:
