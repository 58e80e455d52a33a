apiVersion: v1
kind: Service
metadata:
  name: hopgate-postgres
spec:
  clusterIP: None
  selector: { app.kubernetes.io/name: hopgate-postgres }
  ports:
    - { name: postgres, port: 5432 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: hopgate-postgres
spec:
  serviceName: hopgate-postgres
  selector:
    matchLabels: { app.kubernetes.io/name: hopgate-postgres }
  template:
    metadata:
      labels: { app.kubernetes.io/name: hopgate-postgres }
    spec:
      automountServiceAccountToken: false
      securityContext:
        { runAsNonRoot: true, runAsUser: 999, runAsGroup: 999, fsGroup: 999, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: postgres
          # PostgreSQL can open its data only with the major version that created it.
          image: postgres:17
          env:
            - { name: POSTGRES_USER, value: hopgate }
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: { name: hopgate, key: RABBITMQ_PASSWORD }
            # Use a subfolder, because the volume's top folder belongs to root and may contain lost+found.
            - { name: PGDATA, value: /var/lib/postgresql/data/hopgate }
          ports:
            - { name: postgres, containerPort: 5432 }
          readinessProbe:
            tcpSocket: { port: postgres }
          resources:
            requests: { cpu: 100m, memory: 256Mi }
            limits: { memory: 512Mi }
          securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
          volumeMounts:
            - { name: data, mountPath: /var/lib/postgresql/data }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec: { accessModes: [ReadWriteOnce], resources: { requests: { storage: 2Gi } } }
