// Prints monitoring/alerts.yaml as a PrometheusRule resource for the Prometheus Operator.
import { readFileSync } from 'node:fs';

const rules = readFileSync(new URL('../monitoring/alerts.yaml', import.meta.url), 'utf8');

process.stdout.write(`# Made by: npx tsx scripts/prometheus-rule.ts > k8s/extras/prometheus-rule.yaml
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: hopgate
spec:
${rules.replace(/^(?=.)/gm, '  ')}`);
