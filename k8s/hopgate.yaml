# For kubectl apply -f. Create the Secret first, and set the image: see docs/guides/deployment.md.
# Made from k8s/base by: npm run manifests
apiVersion: v1
data:
  config.yaml: |
    # The config file, for keys, identities, webhooks and schedules: see docs/reference/settings.md.
    # Write a secret as ${NAME}, and set NAME in the Secret.
    keys: []
kind: ConfigMap
metadata:
  name: config-for-hopgate
---
apiVersion: v1
data:
  CONFIG_FILE: /etc/hopgate/config.yaml
  HOST: 0.0.0.0
  MAX_CLIENTS: "10000"
  MAX_HELD_BYTES: "134217728"
  MAX_IN_FLIGHT_BYTES: "67108864"
  MAX_LEASE_MS: "1500000"
  MAX_LEASES: "50000"
  METRICS_PORT: "9464"
  NODE_OPTIONS: --max-old-space-size=768
  PORT: "3000"
  SHUTDOWN_GRACE_MS: "1600000"
  SHUTDOWN_HANDOVER_MS: "80000"
kind: ConfigMap
metadata:
  name: hopgate-9khtg877b7
---
apiVersion: v1
kind: Service
metadata:
  labels:
    app.kubernetes.io/name: hopgate
  name: hopgate
spec:
  ports:
  - name: http
    port: 80
    targetPort: http
  selector:
    app.kubernetes.io/name: hopgate
---
apiVersion: v1
kind: Service
metadata:
  labels:
    app.kubernetes.io/component: metrics
    app.kubernetes.io/name: hopgate
  name: hopgate-metrics
spec:
  clusterIP: None
  ports:
  - name: metrics
    port: 9464
    targetPort: metrics
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: hopgate
---
apiVersion: apps/v1
kind: Deployment
metadata:
  labels:
    app.kubernetes.io/name: hopgate
  name: hopgate
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: hopgate
  strategy:
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  template:
    metadata:
      labels:
        app.kubernetes.io/name: hopgate
    spec:
      automountServiceAccountToken: false
      containers:
      - envFrom:
        - configMapRef:
            name: hopgate-9khtg877b7
        - secretRef:
            name: hopgate
        image: hopgate:0.2.0
        lifecycle:
          preStop:
            exec:
              command:
              - sleep
              - "5"
        livenessProbe:
          failureThreshold: 3
          httpGet:
            path: /healthz
            port: http
          periodSeconds: 10
          terminationGracePeriodSeconds: 10
          timeoutSeconds: 5
        name: hopgate
        ports:
        - containerPort: 3000
          name: http
        - containerPort: 9464
          name: metrics
        readinessProbe:
          failureThreshold: 2
          httpGet:
            path: /readyz?throughOutages=true
            port: http
          periodSeconds: 2
          timeoutSeconds: 2
        resources:
          limits:
            memory: 1536Mi
          requests:
            cpu: 500m
            memory: 512Mi
        securityContext:
          allowPrivilegeEscalation: false
          capabilities:
            drop:
            - ALL
          readOnlyRootFilesystem: true
        startupProbe:
          failureThreshold: 180
          httpGet:
            path: /healthz
            port: http
          periodSeconds: 1
          terminationGracePeriodSeconds: 5
        volumeMounts:
        - mountPath: /etc/hopgate
          name: config
          readOnly: true
      enableServiceLinks: false
      securityContext:
        runAsGroup: 1000
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile:
          type: RuntimeDefault
      terminationGracePeriodSeconds: 1615
      topologySpreadConstraints:
      - labelSelector:
          matchLabels:
            app.kubernetes.io/name: hopgate
        maxSkew: 1
        topologyKey: kubernetes.io/hostname
        whenUnsatisfiable: ScheduleAnyway
      - labelSelector:
          matchLabels:
            app.kubernetes.io/name: hopgate
        maxSkew: 1
        topologyKey: topology.kubernetes.io/zone
        whenUnsatisfiable: ScheduleAnyway
      volumes:
      - configMap:
          name: config-for-hopgate
        name: config
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: hopgate
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: hopgate
  unhealthyPodEvictionPolicy: AlwaysAllow
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: hopgate
spec:
  behavior:
    scaleDown:
      policies:
      - periodSeconds: 120
        type: Pods
        value: 1
      stabilizationWindowSeconds: 600
  maxReplicas: 10
  metrics:
  - resource:
      name: cpu
      target:
        averageValue: 600m
        type: AverageValue
    type: Resource
  minReplicas: 2
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: hopgate
