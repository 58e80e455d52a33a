# The gateway with a single RabbitMQ node and a PostgreSQL of its own, for trying it out. See docs/guides/deployment.md for its Secret.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
  - rabbitmq.yaml
  - postgres.yaml
patches:
  - path: use-own-broker.yaml
