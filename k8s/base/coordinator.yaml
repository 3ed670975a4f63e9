apiVersion: apps/v1
kind: Deployment
metadata:
  name: rjcache-coordinator
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: coordinator}
  template:
    metadata:
      labels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: coordinator}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "7412"}
    spec:
      automountServiceAccountToken: false
      # Service links would set RJCACHE_* variables, which the daemons read as options.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: coordinator}
      containers:
        - name: coordinator
          image: rjcache
          command: [rjcache-coordinator]
          ports:
            - {name: grpc, containerPort: 7410}
            - {name: http, containerPort: 7412}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - {name: RJCACHE_ID, value: $(POD_NAME)}
            - {name: RJCACHE_LISTEN, value: "[$(POD_IP)]:7410"}
            - {name: RJCACHE_HTTP_LISTEN, value: "[$(POD_IP)]:7412"}
          envFrom:
            - configMapRef: {name: rjcache-coordinator}
            - configMapRef: {name: rjcache}
          # Neither probe depends on etcd once the daemon has been ready.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          volumeMounts:
            - {name: token, mountPath: /etc/rjcache/token, readOnly: true}
      volumes:
        - name: token
          secret: {secretName: rjcache-token, defaultMode: 0440}
---
# For scraping. Nodes find the leader through etcd.
apiVersion: v1
kind: Service
metadata:
  name: rjcache-coordinator
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: coordinator}
  ports:
    - {name: http, port: 7412, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rjcache-coordinator
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: coordinator}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rjcache-coordinator
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: coordinator}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: http}]
      from:
        - namespaceSelector:
            matchLabels: {rjcache/monitoring: "true"}
    - ports: [{port: grpc}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: node}
