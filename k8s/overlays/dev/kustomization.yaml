apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: rjcache
resources:
  - ../../base
  - ../../etcd
# Add newName to each, to say where your cluster pulls it from.
images:
  - {name: rjcache, newTag: 0.2.0}
  - {name: etcd, newTag: v3.5.28}
replicas:
  - {name: rjcache-node, count: 2}
  - {name: rjcache-coordinator, count: 1}
configMapGenerator:
  - name: rjcache
    behavior: merge
    literals:
      - RJCACHE_ETCD=rjcache-etcd-0.rjcache-etcd:2379
      - RJCACHE_LOG_FORMAT=text
  - name: rjcache-coordinator
    behavior: merge
    literals:
      # 1 keeps each entry on a second host, in half the room: see docs/guides/replicas.md.
      - RJCACHE_REPLICAS=0
patches:
  - patch: |
      apiVersion: apps/v1
      kind: StatefulSet
      metadata:
        name: rjcache-node
      spec:
        template:
          spec:
            containers:
              - name: node
                resources:
                  requests: {cpu: 100m, memory: 256Mi}
                  limits: {memory: 256Mi}
