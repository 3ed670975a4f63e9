"""What INFO says. Its figures are this node's, and not the cluster's."""

import os
import sys

from rjcache_node.core.node import Node
from rjcache_node.redis.commands.connection import REDIS_VERSION


def describe(node: Node, connections: int, commands: int) -> dict[str, dict[str, object]]:
    state, store = node.describe(), node.entries.store
    return {
        "Server": {
            "redis_version": REDIS_VERSION,
            "redis_mode": "standalone",
            "arch_bits": sys.maxsize.bit_length() + 1,
            "rjcache_version": state.version,
            "rjcache_node": node.state.me.id,
            "process_id": os.getpid(),
            "uptime_in_seconds": int(state.uptime),
        },
        "Clients": {"connected_clients": connections},
        "Memory": {"used_memory": store.used_bytes, "maxmemory": store.max_memory},
        "Persistence": {"loading": 0},
        "Stats": {
            "total_commands_processed": commands,
            "keyspace_hits": state.hits,
            "keyspace_misses": state.misses,
            "expired_keys": store.expiries,
            "evicted_keys": store.evictions,
        },
        "Replication": {"role": "master", "connected_slaves": 0},
        "Cluster": {"cluster_enabled": 0},
    }
