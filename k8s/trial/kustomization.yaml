# Deploys the gateway with a single RabbitMQ node and a PostgreSQL server, for evaluation.
# Create the Secret first: see docs/guides/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
  - rabbitmq.yaml
  - postgres.yaml
patches:
  - path: use-own-broker.yaml
