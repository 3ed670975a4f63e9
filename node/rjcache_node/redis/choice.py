"""The shortcut into a wave exists only where the fast path does."""

from rjcache_node.core.fast_path.interface import NoFastPath
from rjcache_node.redis.cluster import Cluster
from rjcache_node.redis.shortcut import Shortcut


def new_shortcut(cluster: Cluster) -> Shortcut:
    if isinstance(cluster.node.fast_path, NoFastPath):
        return Shortcut()
    from rjcache_node.redis.express import Express

    return Express(cluster.node.fast_path, cluster.calls)
