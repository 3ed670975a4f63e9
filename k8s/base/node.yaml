apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rjcache-node
spec:
  serviceName: rjcache-node
  replicas: 3
  # So that a pod stuck on a lost host holds up no other. Updates still go one at a time.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: node}
  template:
    metadata:
      labels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: node}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "7402"}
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
            matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: node}
      # Longer than RJCACHE_DRAIN_TIMEOUT.
      terminationGracePeriodSeconds: 150
      containers:
        - name: node
          image: rjcache
          command: [rjcache-node]
          ports:
            - {name: direct, containerPort: 7400}
            - {name: grpc, containerPort: 7401}
            - {name: http, containerPort: 7402}
            - {name: redis, containerPort: 6379}
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 1Gi}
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
            # Pods on one host fail together, so an entry's replica goes to another host.
            - name: RJCACHE_ZONE
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            # A daemon advertises what it listens on. The brackets suit IPv4 and IPv6 alike.
            - {name: RJCACHE_LISTEN, value: "[$(POD_IP)]:7400"}
            - {name: RJCACHE_GRPC_LISTEN, value: "[$(POD_IP)]:7401"}
            - {name: RJCACHE_REDIS_LISTEN, value: "[$(POD_IP)]:6379"}
            - {name: RJCACHE_HTTP_LISTEN, value: "[$(POD_IP)]:7402"}
            - {name: RJCACHE_DRAIN_TIMEOUT, value: "120"}
            - name: RJCACHE_MEMORY_LIMIT
              valueFrom: {resourceFieldRef: {resource: limits.memory}}
          envFrom:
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
# The clients' way in. The SDK gets the ring here, and then dials the pods.
apiVersion: v1
kind: Service
metadata:
  name: rjcache
spec:
  selector: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: node}
  ports:
    - {name: direct, port: 7400, targetPort: direct}
    - {name: grpc, port: 7401, targetPort: grpc}
    - {name: redis, port: 6379, targetPort: redis}
---
apiVersion: v1
kind: Service
metadata:
  name: rjcache-node
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: node}
  ports:
    - {name: http, port: 7402, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rjcache-node
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: node}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rjcache-node
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: node}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: http}]
      from:
        - namespaceSelector:
            matchLabels: {rjcache/monitoring: "true"}
    - ports: [{port: direct}, {port: grpc}, {port: redis}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: node}
        - podSelector:
            matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: coordinator}
        - podSelector:
            matchLabels: {rjcache/client: "true"}
        - namespaceSelector:
            matchLabels: {rjcache/client: "true"}
