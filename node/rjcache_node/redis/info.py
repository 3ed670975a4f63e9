"""What INFO says. Its figures are this node's, and not the cluster's."""

import os
import sys

from rjcache._core.version import VERSION
from rjcache_node.core.node import Node
from rjcache_node.redis.commands.connection import REDIS_VERSION

_ARCH_BITS = sys.maxsize.bit_length() + 1


def describe(node: Node, connections: int, commands: int) -> dict[bytes, str]:
    """Some clients ask on every new connection, so this takes only figures that are at hand."""
    store = node.entries.store
    return {
        b"SERVER": "# Server\r\n"
        f"redis_version:{REDIS_VERSION}\r\n"
        "redis_mode:standalone\r\n"
        f"arch_bits:{_ARCH_BITS}\r\n"
        f"rjcache_version:{VERSION}\r\n"
        f"rjcache_node:{node.state.me.id}\r\n"
        f"process_id:{os.getpid()}\r\n"
        f"uptime_in_seconds:{int(node.uptime)}\r\n",
        b"CLIENTS": f"# Clients\r\nconnected_clients:{connections}\r\n",
        b"MEMORY": f"# Memory\r\nused_memory:{store.used_bytes}\r\n"
        f"maxmemory:{store.max_memory}\r\n",
        b"PERSISTENCE": "# Persistence\r\nloading:0\r\n",
        b"STATS": "# Stats\r\n"
        f"total_commands_processed:{commands}\r\n"
        f"keyspace_hits:{node.hits}\r\n"
        f"keyspace_misses:{node.misses}\r\n"
        f"expired_keys:{store.expiries}\r\n"
        f"evicted_keys:{store.evictions}\r\n",
        b"REPLICATION": "# Replication\r\nrole:master\r\nconnected_slaves:0\r\n",
        b"CLUSTER": "# Cluster\r\ncluster_enabled:0\r\n",
    }
