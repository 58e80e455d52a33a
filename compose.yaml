# Hopgate with its own RabbitMQ and PostgreSQL. The first line makes a key, shows it, and keeps it for later commands:
#   echo "API_KEY=$(openssl rand -hex 24)" | tee -a .env
#   docker compose up --build
services:
  hopgate:
    build: .
    # For other settings, and the variables in config/config.yaml.
    env_file:
      - path: .env
        required: false
    environment:
      HOST: 0.0.0.0
      PORT: 3000
      CONFIG_FILE: /etc/hopgate/config.yaml
      # The other services' ports are not published, so their logins are good only inside this project's network.
      AMQP_URL: amqp://hopgate:hopgate@rabbitmq
      MANAGEMENT_URL: http://rabbitmq:15672
      DATABASE_URL: postgres://hopgate:hopgate@postgres/hopgate
      # With no credentials the gateway refuses to start, and its log says so.
      API_KEY: ${API_KEY:-}
      TOKEN_SECRET: ${TOKEN_SECRET:-}
    volumes:
      - ./config:/etc/hopgate:ro
    ports:
      - 127.0.0.1:3000:3000
    read_only: true
    # Process 1 misses a signal that arrives while Node itself is starting. An init process does not.
    init: true
    # Longer than SHUTDOWN_GRACE_MS.
    stop_grace_period: 30s
    restart: unless-stopped
    depends_on:
      - rabbitmq
      - postgres

  rabbitmq:
    # The data cannot skip a minor version, so raise this one step at a time.
    image: rabbitmq:4.3-management
    # The data belongs to the node's name, which comes from the host name.
    hostname: rabbitmq
    environment:
      RABBITMQ_DEFAULT_USER: hopgate
      RABBITMQ_DEFAULT_PASS: hopgate
    volumes:
      - rabbitmq:/var/lib/rabbitmq
    restart: unless-stopped

  postgres:
    # The data opens only with the major version that made it.
    image: postgres:17
    environment:
      POSTGRES_USER: hopgate
      POSTGRES_PASSWORD: hopgate
    volumes:
      - postgres:/var/lib/postgresql/data
    restart: unless-stopped

volumes:
  rabbitmq:
  postgres:
