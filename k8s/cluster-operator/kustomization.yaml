# Connects the gateway to a cluster that the RabbitMQ Cluster Operator manages. Apply it in that cluster's namespace.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
patches:
  - path: use-default-user.yaml
