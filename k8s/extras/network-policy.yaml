# Allows API requests from this namespace and the proxy's namespace, and scrapes from Prometheus's namespace.
# Replace the two namespace names with yours. If DATABASE_URL, REDIS_URL, JWT_ISSUER or an outgoing webhook uses a port
# that is not listed, add that port under egress.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: hopgate
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: hopgate
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: ingress-nginx
      ports:
        - port: http
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: metrics
  egress:
    - ports:
        - { port: 53, protocol: UDP }
        - { port: 53, protocol: TCP }
        - port: 5672
        - port: 5671
        - port: 15672
        - port: 15671
        - port: 5432
        - port: 6379
        - port: 443
