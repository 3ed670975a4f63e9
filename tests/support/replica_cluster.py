"""A cluster with replicas, and the ways in which it loses a node."""

import http.client

from rjcache._tools.chaos.cluster import ETCD, ClusterForLoad
from rjcache._tools.chaos.proxy import CLIENTS
from tests.support.clusters import PATIENCE, connect, on_the_wire

NODES = 4


class ReplicatedCluster(ClusterForLoad):
    """Node n gets the nth of `zones` and of `stores`, going round."""

    def __init__(self, *, zones=(), stores=("auto",), replicas=1, **options):
        super().__init__(NODES, replicas=replicas, **options)
        self._zones = zones
        self._stores = stores

    def restore(self):
        """To four nodes with whole replicas, whatever has been done to it."""
        self.proxy.mend()
        for node in self.node_ids:
            self.thaw(node)
        while len(self.node_ids) < NODES:
            self.start_node()
        self.wait_stable(PATIENCE)

    def isolate(self, node):
        """Clients can still reach it."""
        for other in (ETCD, *self.node_ids, *self._coordinators):
            self.proxy.cut(node, other)

    def partition(self, node):
        self.proxy.cut(node, CLIENTS)
        self.isolate(node)

    def wait_without(self, *lost):
        """Until the others have a ring of their own, and whole replicas."""
        others = [node for node in self.node_ids if node not in lost]
        with connect(self._url_of(others), timeout=1) as cache:
            self._wait(lambda: self._unsettled(cache, others, alone=True), PATIENCE)

    def nodes(self):
        with connect(self.url) as cache:
            return {node.id: node for node in cache.status().nodes}

    def is_ready(self, node):
        connection = http.client.HTTPConnection(self._http[node], timeout=10)
        try:
            connection.request("GET", "/readyz")
            return connection.getresponse().status == 200
        except ConnectionError:
            return False
        finally:
            connection.close()

    def _start_daemon(self, module, id, options):
        if module == "rjcache_node":
            number = int(id.removeprefix("node-"))
            options = {**options, "store": self._stores[number % len(self._stores)]}
        super()._start_daemon(module, id, options)


def pair_of(ring, key):
    """The ids of its home and its replica."""
    replica = ring.replica_of(on_the_wire(key))
    return ring.home(on_the_wire(key)).id, replica and replica.id


def key_for_each_pair(ring, prefix):
    """One for each home and replica that the ring pairs."""
    keys = {pair_of(ring, key): key for key in (f"{prefix}:{number}" for number in range(500))}
    return [keys[pair] for pair in sorted(keys, key=str)]
