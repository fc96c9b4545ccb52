# Kafka, a worker that learns the bundled pump station from simulated cases, Prometheus and Grafana.
# Nothing here has a password, so every port is published on 127.0.0.1 only.
name: beliefstream

services:
  kafka:
    image: apache/kafka:4.1.2
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 10s
      retries: 12

  worker:
    build: .
    # 0.0.0.0 is the container's own network, where Prometheus must reach it.
    command: [serve, /models/pump-station.yaml, --broker, "kafka:19092", --host, 0.0.0.0, --watch, oil_debris]
    environment:
      BELIEFSTREAM_ALLOW_UNAUTHENTICATED: "true"
    ports: ["127.0.0.1:6066:6066"]
    volumes:
      - ./pipeline/beliefstream/examples:/models:ro
      - kernels:/home/beliefstream/kernels
    depends_on:
      kafka: {condition: service_healthy}
    restart: unless-stopped

  feeder:
    build: .
    entrypoint: [sh, -c]
    command:
      - >-
        beliefstream simulate /models/pump-station.true.yaml -n 100000000 --missing 0.3 --hide cavitation --out -
        | beliefstream send - --model pump-station --broker kafka:19092 --rate 100
    volumes: ["./pipeline/beliefstream/examples:/models:ro"]
    healthcheck: {disable: true}
    depends_on:
      worker: {condition: service_healthy}
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v2.53.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./dashboards/prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./dashboards/prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - ./dashboards/prometheus/targets.compose.yml:/etc/prometheus/targets.yml:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:11.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      PROMETHEUS_URL: http://prometheus:9090
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/beliefstream.json
    volumes:
      - ./dashboards/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./dashboards/grafana/beliefstream.json:/etc/grafana/dashboards/beliefstream.json:ro
    depends_on: [prometheus]

volumes:
  kafka:
  kernels:
  prometheus:
