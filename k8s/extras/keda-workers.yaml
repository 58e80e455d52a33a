# A KEDA scaler for your workers, not for the gateway. It scales on the sum of a queue's ready and unacked messages.
# Counting only ready messages would stop workers in the middle of their jobs.
# Set the Deployment, the address of Prometheus, the namespace and the queue.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: jobs-worker
spec:
  scaleTargetRef:
    name: jobs-worker
  minReplicaCount: 0
  maxReplicaCount: 20
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus-operated.monitoring:9090
        # Without MANAGEMENT_URL there is no unacked metric, so the query adds up what the replicas hold instead:
        # their leases, and the look-ahead of a queue with orderBy.
        query: |
          max(hopgate_queue_messages_ready{namespace="default", queue="jobs"}) + (
            max(hopgate_queue_messages_unacked{namespace="default", queue="jobs"})
            or (sum(hopgate_leases{namespace="default", queue="jobs"}) or vector(0))
            + (sum(hopgate_queue_messages_held{namespace="default", queue="jobs"}) or vector(0))
          )
        # The target number of messages per worker.
        threshold: '10'
        # A missing metric is an error. KEDA must not treat it as an empty queue.
        ignoreNullValues: 'false'
