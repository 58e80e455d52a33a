apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: hopgate
spec:
  maxUnavailable: 1
  # A replica that starts during a broker outage is not ready. It must not block a node drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: hopgate
