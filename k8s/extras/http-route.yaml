# A route for the Gateway API. Set the host and your Gateway. Use an HTTPS listener, so that browsers get HTTP/2.
# The proxy must forward %2F unchanged. Envoy Gateway does that only with a ClientTrafficPolicy that sets
# path.escapedSlashesAction to KeepUnchanged.
# Keep query strings out of the proxy's logs, because they can contain ?access_token=.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: hopgate
spec:
  parentRefs:
    - name: public
  hostnames: [hopgate.example.com]
  rules:
    - backendRefs:
        - name: hopgate
          port: 80
      # Disables the timeout. A proxy's default, such as Envoy's 15 s, would interrupt event streams and long polls.
      timeouts:
        request: 0s
