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
# Apart from the API's Service, so that exposing that one does not expose the metrics, which need no key.
apiVersion: v1
kind: Service
metadata:
  name: hopgate-metrics
  labels:
    app.kubernetes.io/name: hopgate
    app.kubernetes.io/component: metrics
spec:
  clusterIP: None
  # A replica that has lost its broker is the one most worth scraping.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: hopgate
  ports:
    - name: metrics
      port: 9464
      targetPort: metrics
