# Prometheus rules. docs/guides/monitoring.md says what to do about each alert.
# They take one `namespace` label to be one cluster.
groups:
  - name: rjcache
    rules:
      - alert: RjcacheDaemonDown
        # A target is ours if it gave our metrics lately, whatever its job is called.
        expr: |
          up == 0 and on (job, instance) (
            last_over_time(rjcache_node_epoch[1d]) or last_over_time(rjcache_coordinator_epoch[1d])
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"

      - alert: RjcacheNoLeader
        # From the nodes' side, so that it also fires with every coordinator gone.
        expr: count by (namespace) (rjcache_node_epoch) unless on (namespace) rjcache_coordinator_leader == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No coordinator leads, so the ring cannot change

      - alert: RjcacheLeaseLost
        expr: rjcache_node_lease_ok == 0 or rjcache_coordinator_lease_ok == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot renew its lease in etcd"

      - alert: RjcacheEtcdAlarm
        expr: max by (namespace) (rjcache_coordinator_etcd_alarms) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: etcd has raised an alarm and takes no writes, so the ring cannot change

      - alert: RjcacheLoadReportsFailing
        expr: rjcache_node_reporting == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot report its load"

      - alert: RjcacheNodeNotServing
        expr: rjcache_node_serving == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} runs but does not serve"

      - alert: RjcacheNodeBehind
        expr: rjcache_node_epoch < on (namespace) group_left max by (namespace) (rjcache_coordinator_epoch)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has an old ring"

      - alert: RjcacheHandOffStuck
        expr: rjcache_node_handoffs > 0 and rate(rjcache_node_handoff_keys_total[5m]) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A hand-off on {{ $labels.instance }} moves no keys"

      - alert: RjcacheReplicasMissing
        # They are missing for a while after each change of ring.
        expr: rjcache_node_replicated == 0 and rjcache_node_replicas_on == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has entries without a replica"

      - alert: RjcacheReplicasEvicted
        # A full cache loses entries all day. One that is not full is trusted to lose none.
        expr: |
          rate(rjcache_node_replica_evictions_total[10m]) > 0
          unless on (namespace) rate(rjcache_node_evictions_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no room for the replicas that it should keep"

      - alert: RjcacheEvictingAndMissing
        # A full cache evicts all day. That matters only if it also misses.
        expr: |
          sum by (namespace) (rate(rjcache_node_misses_total[10m]))
            > sum by (namespace) (rate(rjcache_node_hits_total[10m]))
          and sum by (namespace) (rate(rjcache_node_evictions_total[10m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Most reads miss while nodes evict

      - alert: RjcacheSlowRequests
        expr: histogram_quantile(0.99, rate(rjcache_node_request_seconds_bucket[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of requests take more than 50 ms on {{ $labels.instance }}"
