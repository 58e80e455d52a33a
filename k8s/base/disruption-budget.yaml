apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: hopgate
spec:
  maxUnavailable: 1
  # During a broker outage no replica is ready, and that must not block draining a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: hopgate
