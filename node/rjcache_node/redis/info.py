"""What INFO says. Its figures are this node's, and not the cluster's."""

import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rjcache._core.version import VERSION
from rjcache_node.core.commands.table import COMMANDS
from rjcache_node.redis.cluster import Cluster
from rjcache_node.redis.commands.connection import REDIS_VERSION
from rjcache_node.redis.commands.server import EVICTION_POLICY

_ARCH_BITS = sys.maxsize.bit_length() + 1


class Listening(NamedTuple):
    process_id: int
    connections: int
    connections_so_far: int


def describe(cluster: Cluster, listening: Listening) -> dict[bytes, Callable[[], str]]:
    """Some clients ask on every new connection, so this takes only figures that are at hand."""
    node = cluster.node
    store = node.entries.store
    return {
        b"SERVER": lambda: (
            "# Server\r\n"
            f"redis_version:{REDIS_VERSION}\r\n"
            "redis_mode:standalone\r\n"
            f"arch_bits:{_ARCH_BITS}\r\n"
            f"rjcache_version:{VERSION}\r\n"
            f"rjcache_node:{node.state.me.id}\r\n"
            f"process_id:{listening.process_id}\r\n"
            f"uptime_in_seconds:{int(node.uptime)}\r\n"
        ),
        b"CLIENTS": lambda: (
            f"# Clients\r\nconnected_clients:{listening.connections}\r\nblocked_clients:0\r\n"
        ),
        b"MEMORY": lambda: (
            "# Memory\r\n"
            f"used_memory:{store.used_bytes}\r\n"
            f"used_memory_scripts:{node.scripts.library.used_bytes}\r\n"
            f"number_of_cached_scripts:{len(node.scripts.library)}\r\n"
            f"maxmemory:{store.max_memory}\r\n"
            f"maxmemory_policy:{EVICTION_POLICY}\r\n"
        ),
        b"PERSISTENCE": lambda: "# Persistence\r\nloading:0\r\n",
        b"STATS": lambda: (
            "# Stats\r\n"
            f"total_connections_received:{listening.connections_so_far}\r\n"
            f"total_commands_processed:{cluster.commands}\r\n"
            f"keyspace_hits:{node.hits}\r\n"
            f"keyspace_misses:{node.misses}\r\n"
            f"expired_keys:{store.expiries}\r\n"
            f"evicted_keys:{store.evictions}\r\n"
        ),
        b"REPLICATION": lambda: "# Replication\r\nrole:master\r\nconnected_slaves:0\r\n",
        b"COMMANDSTATS": lambda: "# Commandstats\r\n" + _command_lines(cluster.calls),
        b"CLUSTER": lambda: "# Cluster\r\ncluster_enabled:0\r\n",
        b"KEYSPACE": lambda: (
            "# Keyspace\r\n" + f"db0:keys={store.items},expires=0,avg_ttl=0\r\n" * (store.items > 0)
        ),
    }


def _command_lines(calls: Sequence[int]) -> str:
    """Commands are not timed, but readers want those fields."""
    return "".join(
        f"cmdstat_{name.lower().decode()}:calls={count},usec=0,usec_per_call=0.00\r\n"
        for name, count in zip(COMMANDS, calls[:-1], strict=True)
        if count
    )
