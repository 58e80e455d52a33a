# promtool test rules monitoring/alerts.test.yaml
# Each test has a series that must fire the alert, and a similar series that must not.
rule_files: [alerts.yaml]
tests:
  - name: a backlog that grows, counted once across replicas
    interval: 1m
    input_series:
      - { series: 'hopgate_queue_messages_ready{instance="a",queue="growing"}', values: 1000+50x30 }
      - { series: 'hopgate_queue_messages_ready{instance="a",queue="history"}', values: 1000+50x30 }
      - { series: 'hopgate_queue_is_stream{instance="a",queue="history"}', values: 1x30 }
      - { series: 'hopgate_queue_messages_ready{instance="a",queue="draining"}', values: 9000-50x30 }
      - { series: 'hopgate_queue_messages_ready{instance="a",queue="small"}', values: 600+5x30 }
      - { series: 'hopgate_queue_messages_ready{instance="b",queue="small"}', values: 600+5x30 }
    alert_rule_test:
      - { eval_time: 10m, alertname: HopgateBacklogGrowing }
      - eval_time: 25m
        alertname: HopgateBacklogGrowing
        exp_alerts:
          - exp_labels: { severity: warning, queue: growing }
            exp_annotations:
              { summary: 'Queue growing keeps growing. Add workers, or find out why the workers are slow.' }

  - name: a queue with no consumers, but not a queue whose workers pull
    interval: 1m
    input_series:
      - { series: 'hopgate_queue_messages_ready{queue="abandoned"}', values: 5x20 }
      - { series: 'hopgate_queue_consumers{queue="abandoned"}', values: 0x20 }
      - { series: 'hopgate_queue_messages_ready{queue="polled"}', values: 5x20 }
      - { series: 'hopgate_queue_consumers{queue="polled"}', values: 0x20 }
      - { series: 'hopgate_queue_messages_ready{queue="polled by AMQP"}', values: 5x20 }
      - { series: 'hopgate_queue_consumers{queue="polled by AMQP"}', values: 0x20 }
      - { series: 'hopgate_queue_acked_total{queue="polled by AMQP"}', values: 0+9x20 }
      - { series: 'hopgate_queue_messages_ready{queue="history"}', values: 5x20 }
      - { series: 'hopgate_queue_consumers{queue="history"}', values: 0x20 }
      - { series: 'hopgate_queue_is_stream{queue="history"}', values: 1x20 }
      - { series: 'hopgate_queue_consumers{queue="polled.dead"}', values: 0x20 }
      - { series: 'hopgate_delivered_total{queue="polled",transport="pull"}', values: 0+9x20 }
      - { series: 'hopgate_queue_messages_ready{queue="consumed"}', values: 5x20 }
      - { series: 'hopgate_queue_consumers{queue="consumed"}', values: 1x20 }
      - { series: 'hopgate_queue_messages_ready{queue="polled.dead"}', values: 5x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: HopgateNoConsumers
        exp_alerts:
          - exp_labels: { severity: warning, queue: abandoned }
            exp_annotations: { summary: Queue abandoned has messages but no active consumers. }

  - name: messages that wait in the look-ahead of an ordered queue
    interval: 1m
    input_series:
      - { series: 'hopgate_queue_messages_ready{instance="a",queue="growing"}', values: 0+10x30 }
      - { series: 'hopgate_queue_messages_ready{instance="b",queue="growing"}', values: 0+10x30 }
      - { series: 'hopgate_queue_messages_held{instance="a",queue="growing"}', values: 990x30 }
      - { series: 'hopgate_queue_messages_held{instance="b",queue="growing"}', values: 0x30 }
      - { series: 'hopgate_leases{instance="b",queue="growing"}', values: 10x30 }
      - { series: 'hopgate_queue_messages_ready{instance="a",queue="stuck"}', values: 0x30 }
      - { series: 'hopgate_queue_consumers{instance="a",queue="stuck"}', values: 1x30 }
      - { series: 'hopgate_queue_messages_held{instance="a",queue="stuck"}', values: 5x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: HopgateBacklogGrowing
        exp_alerts:
          - exp_labels: { severity: warning, queue: growing }
            exp_annotations:
              { summary: 'Queue growing keeps growing. Add workers, or find out why the workers are slow.' }
      - eval_time: 25m
        alertname: HopgateNoConsumers
        exp_alerts:
          - exp_labels: { severity: warning, queue: stuck }
            exp_annotations: { summary: Queue stuck has messages but no active consumers. }

  - name: a queue that stays paused, which is not also reported as having no consumers
    interval: 1m
    input_series:
      - { series: 'hopgate_queue_paused{instance="a",queue="forgotten"}', values: 1x40 }
      - { series: 'hopgate_queue_paused{instance="b",queue="forgotten"}', values: 1x40 }
      - { series: 'hopgate_queue_messages_ready{instance="a",queue="forgotten"}', values: 5x40 }
      - { series: 'hopgate_queue_consumers{instance="a",queue="forgotten"}', values: 0x40 }
      - { series: 'hopgate_queue_paused{instance="a",queue="resumed"}', values: 1x20 0x20 }
    alert_rule_test:
      - { eval_time: 20m, alertname: HopgateQueuePaused }
      - { eval_time: 35m, alertname: HopgateNoConsumers }
      - eval_time: 35m
        alertname: HopgateQueuePaused
        exp_alerts:
          - exp_labels: { severity: warning, queue: forgotten }
            exp_annotations:
              summary: Queue forgotten has been paused for 30 minutes. Resume it when the cause is fixed.

  - name: a broker that is blocked or unavailable for more than a moment
    interval: 1m
    input_series:
      - { series: 'hopgate_broker_blocked{instance="a"}', values: 0 1 0 1 1 }
      - { series: 'hopgate_broker_connected{instance="a"}', values: 1 0 1 1 1 }
      - { series: 'hopgate_broker_connected{instance="b"}', values: 1 1 1 0 0 }
    alert_rule_test:
      - { eval_time: 1m, alertname: HopgateBrokerBlocked }
      - { eval_time: 1m, alertname: HopgateBrokerAway }
      - eval_time: 4m
        alertname: HopgateBrokerBlocked
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: A memory or disk alarm on the broker blocks all publishing. }
      - eval_time: 4m
        alertname: HopgateBrokerAway
        exp_alerts:
          - exp_labels: { severity: critical, instance: b }
            exp_annotations:
              { summary: Replica b has no connection to the broker. See the replica's log for the cause. }

  - name: failures and expiries over 5%
    interval: 1m
    input_series:
      - { series: 'hopgate_published_total{job="bad",outcome="confirmed"}', values: 0+90x20 }
      - { series: 'hopgate_published_total{job="bad",outcome="unroutable"}', values: 0+10x20 }
      - { series: 'hopgate_published_total{job="good",outcome="confirmed"}', values: 0+99x20 }
      - { series: 'hopgate_published_total{job="good",outcome="unroutable"}', values: 0+1x20 }
      - { series: 'hopgate_settled_total{queue="slow",action="ack"}', values: 0+90x20 }
      - { series: 'hopgate_settled_total{queue="slow",action="expired"}', values: 0+10x20 }
      - { series: 'hopgate_settled_total{queue="quick",action="ack"}', values: 0+99x20 }
      - { series: 'hopgate_settled_total{queue="quick",action="expired"}', values: 0+1x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: HopgatePublishFailures
        exp_alerts:
          - exp_labels: { severity: warning, job: bad }
            exp_annotations:
              { summary: More than 5% of publishes fail. See the outcome label of hopgate_published_total. }
      - eval_time: 15m
        alertname: HopgateLeasesExpiring
        exp_alerts:
          - exp_labels: { severity: warning, queue: slow }
            exp_annotations:
              { summary: 'More than 5% of leases on slow expire. Its workers are crashing or need a longer leaseMs.' }

  - name: dead and undeliverable messages
    interval: 1m
    input_series:
      - { series: 'hopgate_settled_total{queue="emails",action="dead"}', values: 0x5 1x30 }
      - { series: 'hopgate_queue_messages_ready{queue="emails.dead"}', values: 0x20 3x15 }
      - { series: 'hopgate_delayed_due_total{outcome="undeliverable"}', values: 0x5 1x30 }
    alert_rule_test:
      - { eval_time: 4m, alertname: HopgateDeadLetters }
      - { eval_time: 4m, alertname: HopgateDelayedUndeliverable }
      - eval_time: 8m
        alertname: HopgateDeadLetters
        exp_alerts:
          - exp_labels: { severity: warning, queue: emails }
            exp_annotations:
              { summary: 'Messages have used all their attempts (emails). Fix the cause, then redrive them.' }
      - eval_time: 30m
        alertname: HopgateDeadLetters
        exp_alerts:
          - exp_labels: { severity: warning, queue: emails.dead }
            exp_annotations:
              { summary: 'Messages have used all their attempts (emails.dead). Fix the cause, then redrive them.' }
      - eval_time: 8m
        alertname: HopgateDelayedUndeliverable
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              {
                summary: 'Delayed messages could not be delivered. Peek at them and redrive them under /v1/delays/undeliverable.',
              }

  - name: a policy that can lose delays
    interval: 1m
    input_series:
      - { series: 'hopgate_delayed_policy_risk{instance="a", setting="expires"}', values: 0x5 1x5 }
      - { series: 'hopgate_delayed_policy_risk{instance="b", setting="expires"}', values: 0x10 }
      - { series: 'hopgate_delayed_policy_risk{instance="a", setting="overflow"}', values: 0x10 }
    alert_rule_test:
      - { eval_time: 4m, alertname: HopgatePolicyRisksDelays }
      - eval_time: 9m
        alertname: HopgatePolicyRisksDelays
        exp_alerts:
          - exp_labels: { severity: warning, setting: expires }
            exp_annotations:
              summary: A broker policy sets expires on the delay queues, which can lose delayed messages. Exempt ^hopgate\. from the policy.

  - name: staging does not hide production, whichever label distinguishes them
    interval: 1m
    input_series:
      - { series: 'hopgate_queue_messages_ready{namespace="prod",pod="a",queue="jobs"}', values: 5x20 }
      - { series: 'hopgate_queue_consumers{namespace="prod",pod="a",queue="jobs"}', values: 0x20 }
      - { series: 'hopgate_queue_messages_ready{namespace="prod",pod="b",queue="jobs"}', values: 5x20 }
      - { series: 'hopgate_queue_consumers{namespace="prod",pod="b",queue="jobs"}', values: 0x20 }
      - { series: 'hopgate_queue_messages_ready{namespace="staging",pod="c",queue="jobs"}', values: 5x20 }
      - { series: 'hopgate_queue_consumers{namespace="staging",pod="c",queue="jobs"}', values: 1x20 }
      - { series: 'hopgate_published_total{env="prod",exchange="a",outcome="unroutable"}', values: 0+10x20 }
      - { series: 'hopgate_published_total{env="staging",exchange="a",outcome="confirmed"}', values: 0+9000x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: HopgateNoConsumers
        exp_alerts:
          - exp_labels: { severity: warning, namespace: prod, queue: jobs }
            exp_annotations: { summary: Queue jobs has messages but no active consumers. }
      - eval_time: 15m
        alertname: HopgatePublishFailures
        exp_alerts:
          - exp_labels: { severity: warning, env: prod }
            exp_annotations:
              { summary: More than 5% of publishes fail. See the outcome label of hopgate_published_total. }

  - name: all replicas gone or failing, but not a replica that is being replaced
    interval: 1m
    input_series:
      - { series: 'hopgate_broker_connected{namespace="prod",pod="a"}', values: 1x3 stale }
      - { series: 'hopgate_broker_connected{namespace="staging",pod="b"}', values: 1x3 stale }
      - { series: 'hopgate_broker_connected{namespace="staging",pod="c"}', values: _x3 1x10 }
      - { series: 'up{job="hopgate",instance="d"}', values: 1x3 0x10 }
      - { series: 'up{job="hopgate-2",instance="e"}', values: 0x14 }
      - { series: 'up{job="hopgate-2",instance="f"}', values: 1x14 }
    alert_rule_test:
      - { eval_time: 3m, alertname: HopgateDown }
      - eval_time: 8m
        alertname: HopgateDown
        exp_alerts:
          - exp_labels: { severity: critical, namespace: prod }
            exp_annotations: &down
              summary: No replica responds to Prometheus. The gateway is probably down, and no other Hopgate alert can fire.
          - exp_labels: { severity: critical, job: hopgate }
            exp_annotations: *down

  - name: no replica ever seen
    interval: 1m
    input_series:
      - { series: 'up{job="other"}', values: 1x10 }
    alert_rule_test:
      - eval_time: 5m
        alertname: HopgateDown
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: *down

  - name: a webhook that stays paused
    interval: 1m
    input_series:
      - { series: 'hopgate_webhook_paused{instance="a",webhook="billing"}', values: 1x10 }
      - { series: 'hopgate_webhook_paused{instance="b",webhook="billing"}', values: 1x10 }
      - { series: 'hopgate_webhook_paused{instance="a",webhook="brief"}', values: 0x5 1 1 0x3 }
    alert_rule_test:
      - eval_time: 7m
        alertname: HopgateWebhookPaused
        exp_alerts:
          - exp_labels: { severity: warning, webhook: billing }
            exp_annotations:
              summary: Webhook billing is paused because its endpoint is down or refuses calls. See GET /v1/webhooks.

  - name: incoming webhooks that fail, and one whose secret is wrong
    interval: 1m
    input_series:
      - { series: 'hopgate_inbound_total{instance="a",inbound="github",outcome="failed"}', values: 0x5 1x10 }
      - { series: 'hopgate_inbound_total{instance="a",inbound="github",outcome="unauthenticated"}', values: 0+1x15 }
      - { series: 'hopgate_inbound_total{instance="b",inbound="github",outcome="published"}', values: 0+1x15 }
      - { series: 'hopgate_inbound_total{instance="a",inbound="stripe",outcome="unauthenticated"}', values: 0+1x15 }
    alert_rule_test:
      - { eval_time: 4m, alertname: HopgateInboundFailing }
      - eval_time: 10m
        alertname: HopgateInboundFailing
        exp_alerts:
          - exp_labels: { severity: warning, inbound: github, outcome: failed }
            exp_annotations:
              summary: Calls to the incoming webhook github were not published. See GET /v1/inbound for the cause.
      - eval_time: 12m
        alertname: HopgateInboundUnsigned
        exp_alerts:
          - exp_labels: { severity: warning, inbound: stripe }
            exp_annotations:
              summary: Every call to the incoming webhook stripe has an invalid signature. Check its secret.

  - name: a config file that stays broken
    interval: 1m
    input_series:
      - { series: 'hopgate_config_refused{instance="a"}', values: 1 0 1x8 }
    alert_rule_test:
      - { eval_time: 5m, alertname: HopgateConfigRefused }
      - eval_time: 8m
        alertname: HopgateConfigRefused
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: CONFIG_FILE is invalid, so its changes are not applied and no new replica can start. See the log for the error.

  - name: schedules that are late or fail, and an unavailable database
    interval: 1m
    input_series:
      - { series: 'hopgate_schedules_overdue{instance="a"}', values: 0 3 0 0 2x5 }
      - { series: 'hopgate_schedule_runs_total{instance="a",outcome="completed"}', values: 0+9x8 }
      - { series: 'hopgate_schedule_runs_total{instance="a",outcome="failed"}', values: 0x3 1x5 }
      - { series: 'hopgate_database_connected{instance="a"}', values: 1 0 1x6 }
      - { series: 'hopgate_database_connected{instance="b"}', values: 1x3 0x5 }
    alert_rule_test:
      - { eval_time: 3m, alertname: HopgateSchedulesOverdue }
      - { eval_time: 3m, alertname: HopgateRunsFailed }
      - { eval_time: 1m, alertname: HopgateDatabaseAway }
      - eval_time: 7m
        alertname: HopgateSchedulesOverdue
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Schedules are overdue. See the detail field in GET /v1/schedules for the cause.
      - eval_time: 7m
        alertname: HopgateRunsFailed
        exp_alerts:
          - exp_labels: { severity: warning, outcome: failed }
            exp_annotations:
              summary: Scheduled runs ended with the status failed. The console shows each schedule's last run.
      - eval_time: 7m
        alertname: HopgateDatabaseAway
        exp_alerts:
          - exp_labels: { severity: critical, instance: b }
            exp_annotations:
              summary: Replica b cannot use the database, so it fires no stored schedules. See the replica's log for the cause.

  - name: a target that stays throttled, but not a briefly throttled target
    interval: 1m
    input_series:
      - {
          series: 'hopgate_publish_throttled_total{instance="a",exchange="amq.default",queue="stalled"}',
          values: 0+50x15,
        }
      - { series: 'hopgate_publish_throttled_total{instance="a",exchange="orders"}', values: 0+50x15 }
      - { series: 'hopgate_publish_throttled_total{instance="a",exchange="brief"}', values: 0x7 900x7 }
    alert_rule_test:
      - eval_time: 12m
        alertname: HopgateTargetThrottled
        exp_alerts:
          - exp_labels: { severity: warning, exchange: amq.default, queue: stalled }
            exp_annotations: { summary: 'Queue stalled is not keeping up, so its publishers get 429.' }
          - exp_labels: { severity: warning, exchange: orders }
            exp_annotations: { summary: 'A queue behind orders is not keeping up, so its publishers get 429.' }

  - name: a caller that stays at a limit, but not a caller with other errors
    interval: 1m
    input_series:
      - { series: 'hopgate_caller_refused_total{instance="a",caller="shop",code="overloaded"}', values: 0+5x20 }
      - { series: 'hopgate_caller_refused_total{instance="b",caller="shop",code="overloaded"}', values: 0+5x20 }
      - { series: 'hopgate_caller_refused_total{instance="a",caller="rare",code="rate-limited"}', values: 0+1x20 }
      - { series: 'hopgate_caller_refused_total{instance="a",caller="typo",code="queue-not-found"}', values: 0+99x20 }
    alert_rule_test:
      - eval_time: 18m
        alertname: HopgateCallerRefused
        exp_alerts:
          - exp_labels: { severity: warning, caller: shop, code: overloaded }
            exp_annotations: { summary: Caller shop is repeatedly refused with overloaded. The log names the limit. }
