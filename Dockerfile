# Any image with python3 (3.11 or newer), its venv module, and the GNU C library, whose regular expressions LDM uses.
ARG BASE_IMAGE=python:3.13-slim-bookworm

FROM ${BASE_IMAGE} AS build
# Beside picture, which is always installed. For example: aws,mqtt
ARG EXTRAS=
COPY pyproject.toml README.md LICENSE /source/
COPY ldmingest /source/ldmingest
RUN python3 -m venv /opt/ldmingest \
 && /opt/ldmingest/bin/pip install --no-cache-dir "/source[picture${EXTRAS:+,$EXTRAS}]" \
 && /opt/ldmingest/bin/pip uninstall --yes setuptools pip

FROM ${BASE_IMAGE}
COPY --from=build /opt/ldmingest /opt/ldmingest
# Open to all, so that a named volume works under any uid.
RUN install -d -m 1777 /data
ENV PATH=/opt/ldmingest/bin:$PATH \
    LDMINGEST_DATA_DIR=/data \
    LDMINGEST_HTTP_LISTEN=0.0.0.0:9388
USER 10388:10388
WORKDIR /data
VOLUME /data
EXPOSE 9388
# An upstream outage is not cured by a restart, so this asks only whether the daemon answers.
HEALTHCHECK --interval=30s --timeout=15s --start-period=60s CMD ["ldmingest", "status", "--alive"]
ENTRYPOINT ["ldmingest"]
CMD ["run"]
