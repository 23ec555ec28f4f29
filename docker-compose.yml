# docker compose up --build --scale worker=3

x-sidefill: &sidefill
  build: .
  restart: unless-stopped
  init: true
  volumes:
    - data:/data
  depends_on:
    redis:
      condition: service_healthy

x-environment: &environment
  SIDEFILL_REDIS_URL: redis://redis:6379/0
  SIDEFILL_DATA_DIR: /data
  # The API accepts a job's webhook, and any API or worker may deliver it.
  SIDEFILL_WEBHOOK_HOSTS: ${SIDEFILL_WEBHOOK_HOSTS:-}
  SIDEFILL_WEBHOOK_SECRET: ${SIDEFILL_WEBHOOK_SECRET:-}

services:
  redis:
    image: redis:7.4-alpine
    restart: unless-stopped
    command: [redis-server, --port, "6379", --dir, /data, --appendonly, "yes",
              --appendfsync, always, --maxmemory-policy, noeviction]
    volumes:
      - redis:/data
    healthcheck:
      test: [CMD, redis-cli, -e, -p, "6379", ping]
      interval: 5s

  api:
    <<: *sidefill
    command: [sidefill, api, --host, 0.0.0.0, --port, "8000"]
    environment:
      <<: *environment
      SIDEFILL_API_KEYS: ${SIDEFILL_API_KEYS:-}
      # With no keys, the port below and this Host check keep the service to this machine.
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
    environment:
      <<: *environment
    healthcheck:
      test: [CMD, sidefill, worker, --check]
      interval: 30s
      start_period: 20s

volumes:
  data:
  redis:
