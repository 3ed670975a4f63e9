"""A cluster that can be mistreated in more ways, and what the cases ask of it."""

import asyncio
import http.client
import shutil
import time

from prometheus_client.parser import text_string_to_metric_families

from rjcache import Client, Unavailable
from rjcache._core.cluster.registry import Paths
from rjcache._core.keys import prefix_for, qualify
from rjcache._net.etcd import AsyncEtcd, read_ring
from rjcache.testing import LocalCluster
from rjcache.testing._etcd import etcd_command, is_healthy
from tests.support import wait_until

LEASE_TTL = 2
# For a test in which no lease is to lapse, however busy the machine.
LONG_LEASE_TTL = 30
PATIENCE = 40
KEYS = [f"key:{number}" for number in range(200)]
PATHS = Paths("default")


class Cluster(LocalCluster):
    def __init__(self, nodes, *, lease_ttl=LEASE_TTL, **options):
        super().__init__(nodes, lease_ttl=lease_ttl, **options)

    @property
    def etcd_address(self):
        return self._etcd_endpoints()[0]

    @property
    def etcd_data(self):
        return self.folder / "etcd-0"

    def ring(self):
        return read_ring(self._etcd_endpoints(), "default", PATIENCE)

    def addresses(self, node):
        return self._listening[node]

    def free_address(self):
        return self._ports.reserve()

    def log(self, name):
        return self._processes.log(name).read_text()

    def fetch(self, id, path):
        connection = http.client.HTTPConnection(self._http[id], timeout=10)
        try:
            connection.request("GET", path)
            reply = connection.getresponse()
            return reply.status, reply.read().decode()
        finally:
            connection.close()

    def families(self, id):
        return list(text_string_to_metric_families(self.fetch(id, "/metrics")[1]))

    def metrics(self, id):
        prefix = "rjcache_node_" if id.startswith("node") else "rjcache_coordinator_"
        samples = (sample for family in self.families(id) for sample in family.samples)
        return {sample.name.removeprefix(prefix): sample.value for sample in samples}

    def spawn(self, name, command):
        self._processes.spawn(name, command)

    def exit_code(self, name):
        wait_until(lambda: name not in self._processes.running(), PATIENCE, f"{name} to exit")
        return self._processes.exit_codes()[name]

    def restart_node(self, node):
        """Under its old id, on its old ports."""
        direct, grpc = self.addresses(node)
        self._start_daemon("rjcache_node", node, {"listen": direct, "grpc-listen": grpc})
        self.wait_stable(PATIENCE)

    def copy_etcd_data(self):
        self.freeze("etcd")
        copy = shutil.copytree(self.etcd_data, self.folder / "backup", ignore=_SPARE_LOGS)
        self.thaw("etcd")
        return copy

    def replace_etcd(self, data=None, flags=()):
        """With one that has this data folder, or is empty."""
        self.kill("etcd")
        shutil.rmtree(self.etcd_data)
        if data:
            data.rename(self.etcd_data)
        (member,) = members = list(self._etcd.values())
        command = etcd_command(self._etcd_binary, member, members, self.folder)
        self.spawn(member.name, [*command, *flags])
        wait_until(lambda: is_healthy(member), PATIENCE, "etcd")

    def ask_etcd(self, question, through=None):
        async def ask():
            etcd = AsyncEtcd([through] if through else self._etcd_endpoints(), PATIENCE)
            try:
                return await question(etcd)
            finally:
                await etcd.close()

        return asyncio.run(ask())

    def lease_of(self, node):
        key = PATHS.nodes + node
        record = self.ask_etcd(lambda etcd: etcd.read(key)).get(key)
        return record.lease if record else None


_SPARE_LOGS = shutil.ignore_patterns("*.tmp")


def connect(url, **options):
    """Patient and strict, so that a busy machine never passes for a miss."""
    return Client(url, **{"timeout": 20, "strict": True} | options)


def on_the_wire(key):
    return qualify(prefix_for(b""), key)


def keys_at(ring, node):
    keys = [key for key in KEYS if ring.home(on_the_wire(key)).id == node]
    assert keys
    return keys


def all_set_to(value, keys=KEYS):
    return dict.fromkeys(keys, value)


def succeeds(call, *arguments):
    try:
        call(*arguments)
    except Unavailable:
        return False
    return True


def write_through_trouble(cache, values):
    wait_until(lambda: succeeds(cache.put_many, values), PATIENCE, "the writes to be acknowledged")


def values_read(cache, keys=KEYS):
    """The distinct values found. A key that cannot be read has none."""
    try:
        return set(cache.get_many(keys).values())
    except Unavailable:
        return set()


def seconds_pass(seconds):
    """A condition, for the cases in which the length of time is the point."""
    end = time.monotonic() + seconds
    return lambda: time.monotonic() >= end
