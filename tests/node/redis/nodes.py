"""A cluster whose nodes' Redis listeners are called by hand."""

import itertools

from rjcache._net.access import Access
from tests.daemons.security.secured import SERVER_NAME, SecuredCluster
from tests.support import memory_of, wait_until
from tests.support.clusters import LONG_LEASE_TTL, PATIENCE, Cluster, on_the_wire
from tests.support.resp import Caller

MIB = 2**20
FRONT = "node-0"


class RedisCluster(SecuredCluster):
    """Callers go to `FRONT`, unless they say otherwise."""

    fetch, families, metrics, ring = Cluster.fetch, Cluster.families, Cluster.metrics, Cluster.ring

    def __init__(self, nodes, variables=None, tls=None, lease_ttl=LONG_LEASE_TTL, **options):
        super().__init__(nodes, variables or {}, lease_ttl=lease_ttl, **options)
        self.tls = tls

    def stranger(self, node=FRONT, **changes):
        """It has not given the token."""
        tls = changes.get("tls", self.tls)
        return Caller(self._redis_address(node), Access("", tls).ssl_context, SERVER_NAME)

    def caller(self, node=FRONT):
        caller = self.stranger(node)
        if tokens := self.variables.get("RJCACHE_TOKEN"):
            assert caller.ask("AUTH", tokens.split()[0]) == "OK"
        return caller

    def keys_at(self, node, count, prefix="key"):
        ring, keys = self.ring(), (f"{prefix}:{number}" for number in itertools.count())
        at_home = (key for key in keys if ring.home(on_the_wire(key)).id == node)
        return list(itertools.islice(at_home, count))

    def figure(self, name, node=FRONT):
        return self.metrics(node)[f"redis_{name}"]

    def wait_for(self, name, value, node=FRONT):
        wait_until(lambda: self.figure(name, node) == value, PATIENCE, f"{name} to be {value}")

    def watch_memory(self):
        """Gives a function that says by how much `FRONT` has since grown, at its peak."""
        pid = self.pid(FRONT)
        with open(f"/proc/{pid}/clear_refs", "w") as peak:
            peak.write("5")
        before = memory_of(pid)
        return lambda: memory_of(pid, "VmHWM") - before

    def assert_no_failure_was_logged(self):
        logs = "".join(self.log(id) for id in self._processes.pids if id.startswith("node"))
        assert [line for line in logs.splitlines() if " ERROR " in line][:3] == []
