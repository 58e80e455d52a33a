apiVersion: apps/v1
kind: Deployment
metadata:
  name: hopgate
  labels:
    app.kubernetes.io/name: hopgate
spec:
  # The autoscaler sets the number of replicas. One written here would undo that at each apply.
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
      # The preStop wait, SHUTDOWN_GRACE_MS, and time to close the connections.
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
            # AMQP_URL and credentials. With no credentials in it, the gateway refuses to start.
            - secretRef:
                name: hopgate
          ports:
            - name: http
              containerPort: 3000
            - name: metrics
              containerPort: 9464
          # A container that is starting gets no traffic. If a slow node's start were cut short, it would never finish.
          startupProbe:
            httpGet:
              path: /healthz
              port: http
            periodSeconds: 1
            failureThreshold: 180
            # A probe would otherwise give a hung container the pod's whole grace period before it restarts it.
            terminationGracePeriodSeconds: 5
          # A restart cannot mend a broker outage, so liveness does not depend on the broker.
          livenessProbe:
            httpGet:
              path: /healthz
              port: http
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
            terminationGracePeriodSeconds: 10
          # Nor does readiness, once a replica has connected. With no replica left, the proxy would answer a bare 503,
          # on which EventSource gives up for good.
          readinessProbe:
            httpGet:
              path: /readyz?throughOutages=true
              port: http
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          lifecycle:
            # New connections keep coming until every proxy has seen the pod leave the Service.
            preStop:
              exec:
                command: [sleep, '5']
          # The whole folder, since Kubernetes never updates a file that is mounted by subPath.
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
