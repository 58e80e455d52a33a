apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - service.yaml
  - disruption-budget.yaml
  - autoscaler.yaml
images:
  # Set this to the image that you built and pushed.
  - name: hopgate
    newName: hopgate
    newTag: 0.2.0
configMapGenerator:
  # The memory limit in deployment.yaml is calculated from these limits: see docs/guides/deployment.md.
  - name: hopgate
    literals:
      - HOST=0.0.0.0
      - PORT=3000
      - METRICS_PORT=9464
      - CONFIG_FILE=/etc/hopgate/config.yaml
      - MAX_IN_FLIGHT_BYTES=67108864
      - MAX_HELD_BYTES=134217728
      - MAX_CLIENTS=10000
      - MAX_LEASES=50000
      - MAX_LEASE_MS=1500000
      # Longer than the 75 s timeout for idle connections, so that a rollout interrupts no connection.
      - SHUTDOWN_HANDOVER_MS=80000
      # Longer than MAX_LEASE_MS plus SHUTDOWN_HANDOVER_MS, so that a rollout ends no lease. A replica with no work does
      # not wait this long.
      - SHUTDOWN_GRACE_MS=1600000
      - NODE_OPTIONS=--max-old-space-size=768
  # This ConfigMap has a fixed name, so a change reaches the running replicas without a rollout.
  - name: config-for-hopgate
    files:
      - config.yaml
    options:
      disableNameSuffixHash: true
