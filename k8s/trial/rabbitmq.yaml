apiVersion: v1
kind: Service
metadata:
  name: hopgate-rabbitmq
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: hopgate-rabbitmq
  ports:
    - name: amqp
      port: 5672
    - name: management
      port: 15672
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: hopgate-rabbitmq
spec:
  serviceName: hopgate-rabbitmq
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: hopgate-rabbitmq
  template:
    metadata:
      labels:
        app.kubernetes.io/name: hopgate-rabbitmq
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        # Without this, each mount makes the Erlang cookie group-readable, and RabbitMQ then refuses to start.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: rabbitmq
          # RabbitMQ cannot skip a minor version when it upgrades its data. Upgrade one minor version at a time.
          image: rabbitmq:4.3-management
          env:
            - name: RABBITMQ_DEFAULT_USER
              value: hopgate
            - name: RABBITMQ_DEFAULT_PASS
              valueFrom:
                secretKeyRef:
                  name: hopgate
                  key: RABBITMQ_PASSWORD
          ports:
            - name: amqp
              containerPort: 5672
            - name: management
              containerPort: 15672
          readinessProbe:
            tcpSocket:
              port: amqp
            periodSeconds: 5
          resources:
            requests:
              cpu: 250m
              memory: 512Mi
            limits:
              memory: 1Gi
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /var/lib/rabbitmq
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 2Gi
