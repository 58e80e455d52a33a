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
    # A replica uses one core at most, so this adds one when they average 60% of that.
    - type: Resource
      resource:
        name: cpu
        target:
          type: AverageValue
          averageValue: 600m
  behavior:
    # Each replica that goes makes its clients reconnect.
    scaleDown:
      stabilizationWindowSeconds: 600
      policies:
        - type: Pods
          value: 1
          periodSeconds: 120
