# For `promtool test rules`. Each alert is quiet at first, and fires only for the sick series.
rule_files: [../../k8s/alerts.yaml]
tests:
  - name: a restart and another program are not reported
    interval: 1m
    input_series:
      - series: rjcache_node_epoch{job="pods",instance="a"}
        values: 1 stale
      - series: rjcache_coordinator_epoch{job="pods",instance="b"}
        values: 1x9
      - series: up{job="pods",instance="a"}
        values: 0x9
      - series: up{job="pods",instance="b"}
        values: 0 0 1x7
      - series: up{job="pods",instance="c"}
        values: 0x9
    alert_rule_test:
      - {alertname: RjcacheDaemonDown, eval_time: 4m}
      - alertname: RjcacheDaemonDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: pods, instance: a}
            exp_annotations:
              summary: a cannot be scraped

  - name: coordinators that stand by or are gone
    interval: 1m
    input_series:
      - series: rjcache_node_epoch{namespace="led"}
        values: 1x5
      - series: rjcache_node_epoch{namespace="idle"}
        values: 1x5
      - series: rjcache_node_epoch{namespace="gone"}
        values: 1x5
      - series: rjcache_coordinator_leader{namespace="led",instance="a"}
        values: 1x5
      - series: rjcache_coordinator_leader{namespace="led",instance="b"}
        values: 0x5
      - series: rjcache_coordinator_leader{namespace="idle"}
        values: 0x5
    alert_rule_test:
      - {alertname: RjcacheNoLeader, eval_time: 1m}
      - alertname: RjcacheNoLeader
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: idle}
            exp_annotations:
              summary: No coordinator leads, so the ring cannot change
          - exp_labels: {severity: critical, namespace: gone}
            exp_annotations:
              summary: No coordinator leads, so the ring cannot change

  - name: either daemon loses its lease
    interval: 1m
    input_series:
      - series: rjcache_node_lease_ok{instance="a"}
        values: 1 0x5
      - series: rjcache_coordinator_lease_ok{instance="b"}
        values: 1 0x5
      - series: rjcache_node_lease_ok{instance="c"}
        values: 1 0 1x4
    alert_rule_test:
      - {alertname: RjcacheLeaseLost, eval_time: 1m}
      - alertname: RjcacheLeaseLost
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: a cannot renew its lease in etcd
          - exp_labels: {severity: critical, instance: b}
            exp_annotations:
              summary: b cannot renew its lease in etcd

  - name: an alarm in etcd is reported once for its cluster
    interval: 1m
    input_series:
      - series: rjcache_coordinator_etcd_alarms{namespace="x",instance="a"}
        values: 0 1x4
      - series: rjcache_coordinator_etcd_alarms{namespace="x",instance="b"}
        values: 0 1x4
      - series: rjcache_coordinator_etcd_alarms{namespace="y"}
        values: 0x5
    alert_rule_test:
      - {alertname: RjcacheEtcdAlarm, eval_time: 1m}
      - alertname: RjcacheEtcdAlarm
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: x}
            exp_annotations:
              summary: etcd has raised an alarm and takes no writes, so the ring cannot change

  - name: reports that fail during a change of leader are not reported
    interval: 1m
    input_series:
      - series: rjcache_node_reporting{instance="a"}
        values: 0x9
      - series: rjcache_node_reporting{instance="b"}
        values: 1 0 1x7
    alert_rule_test:
      - {alertname: RjcacheLoadReportsFailing, eval_time: 4m}
      - alertname: RjcacheLoadReportsFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a cannot report its load

  - name: a slow start is not reported
    interval: 1m
    input_series:
      - series: rjcache_node_serving{instance="a"}
        values: 0x9
      - series: rjcache_node_serving{instance="b"}
        values: 0x3 1x5
    alert_rule_test:
      - {alertname: RjcacheNodeNotServing, eval_time: 4m}
      - alertname: RjcacheNodeNotServing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: a runs but does not serve

  - name: epochs are compared within a cluster
    interval: 1m
    input_series:
      - series: rjcache_node_epoch{namespace="x",instance="a"}
        values: 3x9
      - series: rjcache_node_epoch{namespace="x",instance="b"}
        values: 4x9
      - series: rjcache_coordinator_epoch{namespace="x"}
        values: 4x9
      - series: rjcache_coordinator_epoch{namespace="y"}
        values: 9x9
    alert_rule_test:
      - {alertname: RjcacheNodeBehind, eval_time: 4m}
      - alertname: RjcacheNodeBehind
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: x, instance: a}
            exp_annotations:
              summary: a has an old ring

  - name: a long hand-off that moves keys is not stuck
    interval: 1m
    input_series:
      - series: rjcache_node_handoffs{instance="a"}
        values: 1x9
      - series: rjcache_node_handoff_keys_total{instance="a"}
        values: 7x9
      - series: rjcache_node_handoffs{instance="b"}
        values: 1x9
      - series: rjcache_node_handoff_keys_total{instance="b"}
        values: 0+9x9
      - series: rjcache_node_handoffs{instance="c"}
        values: 0x9
      - series: rjcache_node_handoff_keys_total{instance="c"}
        values: 7x9
    alert_rule_test:
      - {alertname: RjcacheHandOffStuck, eval_time: 4m}
      - alertname: RjcacheHandOffStuck
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: A hand-off on a moves no keys

  - name: replicas that are off, or are soon whole again, are not reported
    interval: 1m
    input_series:
      - series: rjcache_node_replicas_on{instance="a"}
        values: 1x15
      - series: rjcache_node_replicated{instance="a"}
        values: 0x15
      - series: rjcache_node_replicas_on{instance="b"}
        values: 1x15
      - series: rjcache_node_replicated{instance="b"}
        values: 0x3 1x11
      - series: rjcache_node_replicas_on{instance="c"}
        values: 0x15
      - series: rjcache_node_replicated{instance="c"}
        values: 0x15
    alert_rule_test:
      - {alertname: RjcacheReplicasMissing, eval_time: 9m}
      - alertname: RjcacheReplicasMissing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a has entries without a replica

  - name: replicas that are evicted once, or in a full cluster, are not reported
    interval: 1m
    input_series:
      - series: rjcache_node_replica_evictions_total{namespace="roomy",instance="a"}
        values: 0+5x20
      - series: rjcache_node_replica_evictions_total{namespace="roomy",instance="b"}
        values: 0 9x19
      - series: rjcache_node_evictions_total{namespace="roomy",instance="a"}
        values: 7x20
      - series: rjcache_node_replica_evictions_total{namespace="full",instance="c"}
        values: 0+5x20
      - series: rjcache_node_evictions_total{namespace="full",instance="d"}
        values: 0+5x20
    alert_rule_test:
      - {alertname: RjcacheReplicasEvicted, eval_time: 14m}
      - alertname: RjcacheReplicasEvicted
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: roomy, instance: a}
            exp_annotations:
              summary: a has no room for the replicas that it should keep

  - name: misses or evictions alone are not reported
    interval: 1m
    input_series:
      - series: rjcache_node_hits_total{namespace="small"}
        values: 0+4x40
      - series: rjcache_node_misses_total{namespace="small"}
        values: 0+6x40
      - series: rjcache_node_evictions_total{namespace="small"}
        values: 0+5x40
      - series: rjcache_node_hits_total{namespace="cold"}
        values: 0+4x40
      - series: rjcache_node_misses_total{namespace="cold"}
        values: 0+6x40
      - series: rjcache_node_evictions_total{namespace="cold"}
        values: 0+0x40
      - series: rjcache_node_hits_total{namespace="full"}
        values: 0+9x40
      - series: rjcache_node_misses_total{namespace="full"}
        values: 0+1x40
      - series: rjcache_node_evictions_total{namespace="full"}
        values: 0+5x40
    alert_rule_test:
      - {alertname: RjcacheEvictingAndMissing, eval_time: 29m}
      - alertname: RjcacheEvictingAndMissing
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: small}
            exp_annotations:
              summary: Most reads miss while nodes evict

  - name: 5% of requests are slow, against 0.5%
    interval: 1m
    input_series:
      - series: rjcache_node_request_seconds_bucket{instance="a",le="0.01"}
        values: 0+950x15
      - series: rjcache_node_request_seconds_bucket{instance="a",le="0.1"}
        values: 0+1000x15
      - series: rjcache_node_request_seconds_bucket{instance="a",le="+Inf"}
        values: 0+1000x15
      - series: rjcache_node_request_seconds_bucket{instance="b",le="0.01"}
        values: 0+995x15
      - series: rjcache_node_request_seconds_bucket{instance="b",le="0.1"}
        values: 0+1000x15
      - series: rjcache_node_request_seconds_bucket{instance="b",le="+Inf"}
        values: 0+1000x15
    alert_rule_test:
      - {alertname: RjcacheSlowRequests, eval_time: 9m}
      - alertname: RjcacheSlowRequests
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: Over 1% of requests take more than 50 ms on a
