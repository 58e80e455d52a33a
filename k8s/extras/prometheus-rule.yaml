# Made by: npx tsx scripts/prometheus-rule.ts > k8s/extras/prometheus-rule.yaml
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: hopgate
spec:
  # Every replica reports the same depth for a queue, so the rules use max for depths. Each replica has its own counters,
  # so the rules use sum for those.
  # The rules drop only the labels that identify a replica, so that one installation never hides another. If your scrape
  # configuration adds more such labels, add them to each "without".
  groups:
    - name: hopgate
      rules:
        # In Kubernetes, a removed replica has no "up" series. This rule therefore also compares with the last day's
        # series.
        - alert: HopgateDown
          expr: |
            max without (instance, pod, pod_template_hash, node) (present_over_time(hopgate_broker_connected[1d]))
            unless max without (instance, pod, pod_template_hash, node) (hopgate_broker_connected)
            or max without (instance, pod, pod_template_hash, node) (up{job=~".*hopgate.*"}) == 0
            or absent_over_time(hopgate_broker_connected[1d]) unless on () up{job=~".*hopgate.*"}
          for: 2m
          labels: { severity: critical }
          annotations:
            summary: No replica responds to Prometheus. The gateway is probably down, and no other Hopgate alert can fire.

        # The backlog of an ordered queue includes the messages that wait in a replica.
        - alert: HopgateBacklogGrowing
          expr: |
            max without (instance, pod, pod_template_hash, node) (hopgate_queue_messages_ready unless hopgate_queue_is_stream) + (
              sum without (instance, pod, pod_template_hash, node) (hopgate_queue_messages_held)
              or 0 * max without (instance, pod, pod_template_hash, node) (hopgate_queue_messages_ready)
            ) > 1000
            and deriv((
              max without (instance, pod, pod_template_hash, node) (hopgate_queue_messages_ready) + (
                sum without (instance, pod, pod_template_hash, node) (hopgate_queue_messages_held)
                or 0 * max without (instance, pod, pod_template_hash, node) (hopgate_queue_messages_ready)
              )
            )[10m:1m]) > 0
          for: 15m
          labels: { severity: warning }
          annotations:
            summary: Queue {{ $labels.queue }} keeps growing. Add workers, or find out why the workers are slow.

        # A worker that pulls is a consumer only while it waits, so deliveries and acks also count as activity.
        # A replica that holds a look-ahead is always a consumer, so it counts only while it has leases.
        - alert: HopgateNoConsumers
          expr: |
            (
              max without (instance, pod, pod_template_hash, node) (
                hopgate_queue_messages_ready{queue!~".*\\.dead|hopgate\\..*"} unless hopgate_queue_is_stream
              ) > 0
              and max without (instance, pod, pod_template_hash, node) (hopgate_queue_consumers) == 0
              or sum without (instance, pod, pod_template_hash, node) (hopgate_queue_messages_held) > 0
              unless sum without (instance, pod, pod_template_hash, node) (hopgate_leases) > 0
            )
            unless max without (instance, pod, pod_template_hash, node) (hopgate_queue_paused) == 1
            unless sum without (instance, pod, pod_template_hash, node, transport) (rate(hopgate_delivered_total[5m])) > 0
            unless max without (instance, pod, pod_template_hash, node) (rate(hopgate_queue_acked_total[5m])) > 0
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: Queue {{ $labels.queue }} has messages but no active consumers.

        - alert: HopgateQueuePaused
          expr: max without (instance, pod, pod_template_hash, node) (hopgate_queue_paused) == 1
          for: 30m
          labels: { severity: warning }
          annotations:
            summary: Queue {{ $labels.queue }} has been paused for 30 minutes. Resume it when the cause is fixed.

        - alert: HopgateWebhookPaused
          expr: max without (instance, pod, pod_template_hash, node) (hopgate_webhook_paused) == 1
          for: 5m
          labels: { severity: warning }
          annotations:
            summary: Webhook {{ $labels.webhook }} is paused because its endpoint is down or refuses calls. See GET /v1/webhooks.

        - alert: HopgateBrokerBlocked
          expr: max without (instance, pod, pod_template_hash, node) (hopgate_broker_blocked) == 1
          for: 1m
          labels: { severity: critical }
          annotations:
            summary: A memory or disk alarm on the broker blocks all publishing.

        - alert: HopgateBrokerAway
          expr: hopgate_broker_connected == 0
          for: 1m
          labels: { severity: critical }
          annotations:
            summary: Replica {{ $labels.instance }} has no connection to the broker. See the replica's log for the cause.

        - alert: HopgateInboundFailing
          expr: |
            sum without (instance, pod, pod_template_hash, node) (increase(hopgate_inbound_total{outcome=~"failed|invalid"}[15m])) > 0
          labels: { severity: warning }
          annotations:
            summary: Calls to the incoming webhook {{ $labels.inbound }} were not published. See GET /v1/inbound for the cause.

        - alert: HopgateInboundUnsigned
          expr: |
            sum without (instance, pod, pod_template_hash, node, outcome) (increase(hopgate_inbound_total{outcome="unauthenticated"}[1h])) > 2
            unless sum without (instance, pod, pod_template_hash, node, outcome) (increase(hopgate_inbound_total{outcome=~"published|duplicate|unrouted"}[1h])) > 0
          for: 5m
          labels: { severity: warning }
          annotations:
            summary: Every call to the incoming webhook {{ $labels.inbound }} has an invalid signature. Check its secret.

        - alert: HopgateConfigRefused
          expr: max without (instance, pod, pod_template_hash, node) (hopgate_config_refused) == 1
          for: 5m
          labels: { severity: warning }
          annotations:
            summary: CONFIG_FILE is invalid, so its changes are not applied and no new replica can start. See the log for the error.

        - alert: HopgatePublishFailures
          expr: |
            sum without (instance, pod, pod_template_hash, node, exchange, outcome) (rate(hopgate_published_total{outcome!="confirmed"}[5m]))
            / sum without (instance, pod, pod_template_hash, node, exchange, outcome) (rate(hopgate_published_total[5m])) > 0.05
          for: 5m
          labels: { severity: warning }
          annotations:
            summary: More than 5% of publishes fail. See the outcome label of hopgate_published_total.

        - alert: HopgateTargetThrottled
          expr: sum without (instance, pod, pod_template_hash, node) (rate(hopgate_publish_throttled_total[5m])) > 0
          for: 6m
          labels: { severity: warning }
          annotations:
            summary: >-
              {{ if $labels.queue }}Queue {{ $labels.queue }}{{ else }}A queue behind {{ $labels.exchange }}{{ end }}
              is not keeping up, so its publishers get 429.

        - alert: HopgateCallerRefused
          expr: |
            sum without (instance, pod, pod_template_hash, node) (rate(hopgate_caller_refused_total{code=~"overloaded|rate-limited"}[5m])) > 0.1
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: Caller {{ $labels.caller }} is repeatedly refused with {{ $labels.code }}. The log names the limit.

        - alert: HopgateLeasesExpiring
          expr: |
            sum without (instance, pod, pod_template_hash, node, action) (rate(hopgate_settled_total{action="expired"}[5m]))
            / sum without (instance, pod, pod_template_hash, node, action) (rate(hopgate_settled_total[5m])) > 0.05
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: More than 5% of leases on {{ $labels.queue }} expire. Its workers are crashing or need a longer leaseMs.

        - alert: HopgateDeadLetters
          expr: |
            sum without (instance, pod, pod_template_hash, node, action) (increase(hopgate_settled_total{action="dead"}[15m])) > 0
            or max without (instance, pod, pod_template_hash, node) (hopgate_queue_messages_ready{queue=~".*\\.dead"}) > 0
          labels: { severity: warning }
          annotations:
            summary: Messages have used all their attempts ({{ $labels.queue }}). Fix the cause, then redrive them.

        - alert: HopgateDelayedUndeliverable
          expr: sum without (instance, pod, pod_template_hash, node, outcome) (increase(hopgate_delayed_due_total{outcome="undeliverable"}[15m])) > 0
          labels: { severity: warning }
          annotations:
            summary: Delayed messages could not be delivered. Peek at them and redrive them under /v1/delays/undeliverable.

        - alert: HopgatePolicyRisksDelays
          expr: max without (instance, pod, pod_template_hash, node) (hopgate_delayed_policy_risk) == 1
          for: 1m
          labels: { severity: warning }
          annotations:
            summary: A broker policy sets {{ $labels.setting }} on the delay queues, which can lose delayed messages. Exempt ^hopgate\. from the policy.

        - alert: HopgateSchedulesOverdue
          expr: max without (instance, pod, pod_template_hash, node) (hopgate_schedules_overdue) > 0
          for: 2m
          labels: { severity: warning }
          annotations:
            summary: Schedules are overdue. See the detail field in GET /v1/schedules for the cause.

        - alert: HopgateRunsFailed
          expr: |
            sum without (instance, pod, pod_template_hash, node) (
              increase(hopgate_schedule_runs_total{outcome=~"failed|unroutable|missed"}[15m])
            ) > 0
          labels: { severity: warning }
          annotations:
            summary: Scheduled runs ended with the status {{ $labels.outcome }}. The console shows each schedule's last run.

        - alert: HopgateDatabaseAway
          expr: hopgate_database_connected == 0
          for: 1m
          labels: { severity: critical }
          annotations:
            summary: Replica {{ $labels.instance }} cannot use the database, so it fires no stored schedules. See the replica's log for the cause.
