apiVersion: v1
kind: Service
metadata:
  name: hopgate
  labels:
    app.kubernetes.io/name: hopgate
spec:
  selector:
    app.kubernetes.io/name: hopgate
  ports:
    - name: http
      port: 80
      targetPort: http
---
# Metrics need no key on this port. They have their own Service, so that exposing the API does not expose them.
apiVersion: v1
kind: Service
metadata:
  name: hopgate-metrics
  labels:
    app.kubernetes.io/name: hopgate
    app.kubernetes.io/component: metrics
spec:
  clusterIP: None
  # Prometheus must also scrape a replica that is not ready, such as one that cannot reach the broker.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: hopgate
  ports:
    - name: metrics
      port: 9464
      targetPort: metrics
