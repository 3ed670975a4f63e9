apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: rjcache
resources:
  - ../../base
  # To use your own etcd, remove this line and change RJCACHE_ETCD.
  - etcd
# Add newName to each, to say where your cluster pulls it from.
images:
  - {name: rjcache, newTag: 0.2.0}
  - {name: etcd, newTag: v3.5.28}
replicas:
  - {name: rjcache-node, count: 3}
configMapGenerator:
  - name: rjcache
    behavior: merge
    literals:
      - RJCACHE_ETCD=rjcache-etcd-0.rjcache-etcd:2379,rjcache-etcd-1.rjcache-etcd:2379,rjcache-etcd-2.rjcache-etcd:2379
      - RJCACHE_ETCD_CA=/etc/rjcache/etcd/ca.crt
      - RJCACHE_ETCD_CERT=/etc/rjcache/etcd/tls.crt
      - RJCACHE_ETCD_KEY=/etc/rjcache/etcd/tls.key
      - RJCACHE_TLS_CA=/etc/rjcache/tls/ca.crt
      - RJCACHE_TLS_CERT=/etc/rjcache/tls/tls.crt
      - RJCACHE_TLS_KEY=/etc/rjcache/tls/tls.key
      # Pods are dialled by address, which no certificate can know beforehand.
      - RJCACHE_TLS_SERVER_NAME=rjcache
  - name: rjcache-coordinator
    behavior: merge
    literals:
      # 1 keeps each entry on a second host, in half the room: see docs/guides/replicas.md.
      - RJCACHE_REPLICAS=0
patches:
  - path: certificates.yaml
    target: {name: rjcache-(node|coordinator), kind: StatefulSet|Deployment}
  - target: {name: rjcache-(coordinator|etcd), kind: StatefulSet|Deployment}
    patch: |
      - op: replace
        path: /spec/template/spec/topologySpreadConstraints/0/whenUnsatisfiable
        value: DoNotSchedule
      - op: add
        path: /spec/template/spec/topologySpreadConstraints/0/nodeTaintsPolicy
        value: Honor
