apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - service.yaml
  - disruption-budget.yaml
  - autoscaler.yaml
images:
  # Point this at the image that you built and pushed.
  - name: hopgate
    newName: hopgate
    newTag: 0.2.0
configMapGenerator:
  # The memory in deployment.yaml is worked out from these limits: see docs/guides/deployment.md.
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
      # Longer than the 75 s for which an idle connection is kept, so that a deploy cuts no connection.
      - SHUTDOWN_HANDOVER_MS=80000
      # Longer than the two above together, so that a deploy ends no lease. A replica with no work leaves at once.
      - SHUTDOWN_GRACE_MS=1600000
      - NODE_OPTIONS=--max-old-space-size=768
  # Its name stays the same, so a change reaches the running replicas and starts no rollout.
  - name: config-for-hopgate
    files:
      - config.yaml
    options:
      disableNameSuffixHash: true
