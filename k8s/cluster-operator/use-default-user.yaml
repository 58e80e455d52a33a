# The operator stores the broker login in the Secret NAME-default-user. If your cluster is not named rabbitmq, change
# the Secret's name below.
# The password is inserted into a URL. If you set your own, use only URL-safe characters, as the operator does.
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
            - name: RABBITMQ_USERNAME
              valueFrom:
                secretKeyRef:
                  name: rabbitmq-default-user
                  key: username
            - name: RABBITMQ_PASSWORD
              valueFrom:
                secretKeyRef:
                  name: rabbitmq-default-user
                  key: password
            - name: RABBITMQ_HOST
              valueFrom:
                secretKeyRef:
                  name: rabbitmq-default-user
                  key: host
            - name: RABBITMQ_PORT
              valueFrom:
                secretKeyRef:
                  name: rabbitmq-default-user
                  key: port
            # If the cluster uses TLS, its Secret contains port 5671. In that case use amqps:// and https://…:15671.
            - name: AMQP_URL
              value: amqp://$(RABBITMQ_USERNAME):$(RABBITMQ_PASSWORD)@$(RABBITMQ_HOST):$(RABBITMQ_PORT)
            - name: MANAGEMENT_URL
              value: http://$(RABBITMQ_HOST):15672
