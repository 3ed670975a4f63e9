# One member in plain text. The production overlay makes it three, with mutual TLS.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rjcache-etcd
spec:
  serviceName: rjcache-etcd
  replicas: 1
  # No member is ready until a majority has started.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: etcd}
  template:
    metadata:
      labels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: etcd}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "2381"}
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
            matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: etcd}
      containers:
        - name: etcd
          image: etcd
          command:
            - etcd
            - --name=$(POD_NAME)
            - --data-dir=/var/lib/etcd/data
            - --listen-client-urls=$(SCHEME)://$(POD_IP):2379
            - --listen-peer-urls=$(SCHEME)://$(POD_IP):2380
            - --listen-metrics-urls=http://$(POD_IP):2381
            - --advertise-client-urls=$(SCHEME)://$(POD_NAME).rjcache-etcd:2379
            - --initial-advertise-peer-urls=$(SCHEME)://$(POD_NAME).rjcache-etcd:2380
            - --initial-cluster=$(MEMBERS)
            - --auto-compaction-mode=periodic
            - --auto-compaction-retention=1h
          ports:
            - {name: client, containerPort: 2379}
            - {name: peer, containerPort: 2380}
            - {name: http, containerPort: 2381}
          resources:
            requests: {cpu: 100m, memory: 512Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - {name: SCHEME, value: http}
            - {name: MEMBERS, value: "rjcache-etcd-0=http://rjcache-etcd-0.rjcache-etcd:2380"}
          # A restart would not bring back a lost quorum, so liveness does not ask for one.
          livenessProbe:
            httpGet: {path: "/health?serializable=true&exclude=NOSPACE", port: http}
            timeoutSeconds: 10
            failureThreshold: 12
          readinessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          volumeMounts:
            - {name: data, mountPath: /var/lib/etcd}
  volumeClaimTemplates:
    - metadata:
        name: data
        labels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: etcd}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 4Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: rjcache-etcd
spec:
  clusterIP: None
  # Members must find each other before any is ready.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: etcd}
  ports:
    - {name: client, port: 2379, targetPort: client}
    - {name: peer, port: 2380, targetPort: peer}
    - {name: http, port: 2381, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rjcache-etcd
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: etcd}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rjcache-etcd
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: etcd}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: http}]
      from:
        - namespaceSelector:
            matchLabels: {rjcache/monitoring: "true"}
    - ports: [{port: client}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: node}
        - podSelector:
            matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: coordinator}
    - ports: [{port: peer}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: rjcache, app.kubernetes.io/component: etcd}
