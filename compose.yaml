# Runs Hopgate with its own RabbitMQ and PostgreSQL. The first command generates an API key, prints it and saves it:
#   echo "API_KEY=$(openssl rand -hex 24)" | tee -a .env
#   docker compose up --build
services:
  hopgate:
    build: .
    # Supplies further settings, and the variables that config/config.yaml refers to.
    env_file:
      - path: .env
        required: false
    environment:
      HOST: 0.0.0.0
      PORT: 3000
      CONFIG_FILE: /etc/hopgate/config.yaml
      # RabbitMQ and PostgreSQL publish no ports, so these logins work only inside this project's network.
      AMQP_URL: amqp://hopgate:hopgate@rabbitmq
      MANAGEMENT_URL: http://rabbitmq:15672
      DATABASE_URL: postgres://hopgate:hopgate@postgres/hopgate?sslmode=disable
      # Without credentials, the gateway logs an error and does not start.
      API_KEY: ${API_KEY:-}
      TOKEN_SECRET: ${TOKEN_SECRET:-}
    volumes:
      - ./config:/etc/hopgate:ro
    ports:
      - 127.0.0.1:3000:3000
    read_only: true
    # As process 1, Node would miss a signal that arrives while it is starting. An init process prevents that.
    init: true
    # Must be longer than SHUTDOWN_GRACE_MS.
    stop_grace_period: 30s
    restart: unless-stopped
    depends_on:
      - rabbitmq
      - postgres

  rabbitmq:
    # RabbitMQ cannot skip a minor version when it upgrades its data. Upgrade one minor version at a time.
    image: rabbitmq:4.3-management
    # RabbitMQ stores its data under the node name, which comes from the host name. Do not change it.
    hostname: rabbitmq
    environment:
      RABBITMQ_DEFAULT_USER: hopgate
      RABBITMQ_DEFAULT_PASS: hopgate
    volumes:
      - rabbitmq:/var/lib/rabbitmq
    restart: unless-stopped

  postgres:
    # PostgreSQL can open its data only with the major version that created it.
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
