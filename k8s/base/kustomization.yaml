apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - node.yaml
  - coordinator.yaml
configMapGenerator:
  # Read by both daemons. Its name carries a hash, so a change rolls the pods.
  - name: rjcache
    literals:
      - RJCACHE_LOG_FORMAT=json
      - RJCACHE_TOKEN_FILE=/etc/rjcache/token/token
  # Read by the coordinators alone, so a change restarts no node.
  - name: rjcache-coordinator
    literals:
      - RJCACHE_REPLICAS=0
