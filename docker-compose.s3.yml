# Hosts that share an object store, and no volume. Choose any secret:
# AWS_SECRET_ACCESS_KEY=... docker compose -f docker-compose.s3.yml up --build --scale worker=3

x-keys: &keys
  AWS_ACCESS_KEY_ID: sidefill
  AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?choose a secret for the store}

x-environment: &environment
  <<: *keys
  AWS_ENDPOINT_URL: http://store:8333
  SIDEFILL_STORAGE_URL: s3://sidefill/service
  SIDEFILL_REDIS_URL: redis://redis:6379/0
  SIDEFILL_DATA_DIR: /data  # each container's own, for scratch space and the cache
  # The API accepts a job's webhook, and any API or worker may deliver it.
  SIDEFILL_WEBHOOK_HOSTS: ${SIDEFILL_WEBHOOK_HOSTS:-}
  SIDEFILL_WEBHOOK_SECRET: ${SIDEFILL_WEBHOOK_SECRET:-}

x-sidefill: &sidefill
  build: .
  restart: unless-stopped
  init: true
  depends_on:
    redis:
      condition: service_healthy
    store:
      condition: service_started

services:
  # SeaweedFS creates the bucket on the first write.
  store:
    image: chrislusf/seaweedfs:4.18
    restart: unless-stopped
    command: [server, -dir=/data, -ip=127.0.0.1, -s3, -s3.ip.bind=0.0.0.0, -s3.port=8333,
              -s3.port.iceberg=0, -master.telemetry=false]
    environment: *keys
    volumes:
      - store:/data

  redis:
    extends: {file: docker-compose.yml, service: redis}

  api:
    <<: *sidefill
    command: [sidefill, api, --host, 0.0.0.0, --port, "8000"]
    environment:
      <<: *environment
      SIDEFILL_API_KEYS: ${SIDEFILL_API_KEYS:-}
      # Set keys before you publish the port any wider.
      SIDEFILL_ALLOW_ANONYMOUS: "true"
      SIDEFILL_ALLOWED_HOSTS: localhost,api
    ports:
      - 127.0.0.1:8000:8000
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz')"]
      interval: 10s
      start_period: 20s

  worker:
    <<: *sidefill
    command: [sidefill, worker, --workers, "1"]
    environment: *environment
    healthcheck:
      test: [CMD, sidefill, worker, --check]
      interval: 30s
      start_period: 20s

volumes:
  store:
  redis:
