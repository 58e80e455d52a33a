# ingress-nginx is retired, so prefer http-route.yaml for a new cluster.
# Set the host, the TLS Secret and your controller's class. The annotations are for NGINX. Any other controller needs
# the same three settings: no response buffering, a read timeout over 60 s, and a body limit of 25 MiB or more.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: hopgate
  annotations:
    nginx.ingress.kubernetes.io/proxy-buffering: 'off'
    nginx.ingress.kubernetes.io/proxy-read-timeout: '120'
    nginx.ingress.kubernetes.io/proxy-body-size: 25m
    # An access log would record ?access_token=. The controller's error log also records it, unless error-log-level is
    # emerg.
    nginx.ingress.kubernetes.io/enable-access-log: 'false'
spec:
  ingressClassName: nginx
  tls:
    - hosts: [hopgate.example.com]
      secretName: hopgate-tls
  rules:
    - host: hopgate.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: hopgate
                port:
                  name: http
