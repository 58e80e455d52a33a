apiVersion: apps/v1
kind: Deployment
metadata:
  name: hopgate
spec:
  template:
    spec:
      containers:
        - name: hopgate
          env:
            - name: RABBITMQ_PASSWORD
              valueFrom:
                secretKeyRef:
                  name: hopgate
                  key: RABBITMQ_PASSWORD
            - name: AMQP_URL
              value: amqp://hopgate:$(RABBITMQ_PASSWORD)@hopgate-rabbitmq
            - name: MANAGEMENT_URL
              value: http://hopgate-rabbitmq:15672
            # In the trial, RabbitMQ and PostgreSQL use the same password.
            - name: DATABASE_URL
              value: postgres://hopgate:$(RABBITMQ_PASSWORD)@hopgate-postgres/hopgate?sslmode=disable
