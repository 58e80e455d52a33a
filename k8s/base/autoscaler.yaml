apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: hopgate
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: hopgate
  minReplicas: 2
  maxReplicas: 10
  metrics:
    # A replica uses at most one core. The autoscaler adds a replica when the average use exceeds 60% of a core.
    - type: Resource
      resource:
        name: cpu
        target:
          type: AverageValue
          averageValue: 600m
  behavior:
    # Scale down slowly, because the clients of a removed replica must reconnect.
    scaleDown:
      stabilizationWindowSeconds: 600
      policies:
        - type: Pods
          value: 1
          periodSeconds: 120
