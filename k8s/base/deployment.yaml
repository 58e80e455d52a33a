apiVersion: apps/v1
kind: Deployment
metadata:
  name: hopgate
  labels:
    app.kubernetes.io/name: hopgate
spec:
  # There is no replicas field, because every apply would then overwrite the autoscaler's value.
  strategy:
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: hopgate
  template:
    metadata:
      labels:
        app.kubernetes.io/name: hopgate
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The sum of the preStop wait, SHUTDOWN_GRACE_MS, and time to close the connections.
      terminationGracePeriodSeconds: 1615
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: hopgate
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: hopgate
      containers:
        - name: hopgate
          image: hopgate
          envFrom:
            - configMapRef:
                name: hopgate
            # Contains AMQP_URL and the credentials. Without credentials, the gateway refuses to start.
            - secretRef:
                name: hopgate
          ports:
            - name: http
              containerPort: 3000
            - name: metrics
              containerPort: 9464
          # A starting container gets no traffic, so a long limit is safe. With a short limit, a container on a slow
          # node would be restarted before it could finish starting.
          startupProbe:
            httpGet:
              path: /healthz
              port: http
            periodSeconds: 1
            failureThreshold: 180
            # Without this, Kubernetes would wait for the pod's whole grace period before restarting a hung container.
            terminationGracePeriodSeconds: 5
          # Liveness does not depend on the broker, because a restart cannot fix a broker outage.
          livenessProbe:
            httpGet:
              path: /healthz
              port: http
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
            terminationGracePeriodSeconds: 10
          # After the first connection, readiness does not depend on the broker either. If no replica were ready, the
          # proxy would return its own 503, and EventSource would stop reconnecting permanently.
          readinessProbe:
            httpGet:
              path: /readyz?throughOutages=true
              port: http
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          lifecycle:
            # New connections keep arriving until every proxy has seen that the pod left the Service.
            preStop:
              exec:
                command: [sleep, '5']
          # Mount the whole folder, because Kubernetes never updates a file that is mounted with subPath.
          volumeMounts:
            - name: config
              mountPath: /etc/hopgate
              readOnly: true
          resources:
            requests:
              cpu: 500m
              memory: 512Mi
            limits:
              memory: 1536Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
      volumes:
        - name: config
          configMap:
            name: config-for-hopgate
