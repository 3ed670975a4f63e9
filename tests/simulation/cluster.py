"""The product's daemons, each in a simulated process."""

import itertools
import operator
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from rjcache._client.operations import Operations
from rjcache._client.options import Options
from rjcache._codec import Codec
from rjcache._core.cluster.registry import Paths, Registry
from rjcache._core.cluster.ring import Member, Ring
from rjcache._core.near.cache import NearCache
from rjcache._core.near.reads import NearReads
from rjcache._core.routing.merging import Merger
from rjcache._core.routing.router import Router
from rjcache._core.routing.seeds import Seeds
from rjcache._core.stores import StoreKind
from rjcache.v1.control_pb2 import Leader
from rjcache_coordinator.core.admission import Transports
from rjcache_coordinator.core.coordinator import Coordinator
from rjcache_coordinator.core.settings import Settings
from rjcache_node.core.membership.membership import IdInUse
from rjcache_node.core.node import Node
from rjcache_node.core.state.settings import Limits
from tests.simulation.etcd import EtcdClient, EtcdServer
from tests.simulation.kernel import Kernel, Process
from tests.simulation.left_open import LeftOpen
from tests.simulation.network import Socket, Wires
from tests.simulation.older_leader import OlderEtcdClient
from tests.simulation.redis_callers import RedisListener

TTL = 2.0
CELLS = 24
# The rates of clocks. One is 10% slower than the other, which is all that the promise allows.
SLOW = 0.95
FAST = SLOW / 0.9
# Mostly the compiled store and its fast path, where there is one.
_STORES = [StoreKind.AUTO] * 3 + [StoreKind.CACHETOOLS]
_PATHS = Paths("simulated")


class Running(NamedTuple):
    process: Process
    daemon: Node | Coordinator


class Cluster:
    def __init__(
        self, rng, max_items=None, store=None, runs_scripts=False, replicas=False, zones=0
    ):
        self.rng = rng
        # What the coordinators that start from now on are told.
        self.replicas = replicas
        self.zones = [f"zone-{number}" for number in range(zones)]
        self._runs_scripts = runs_scripts
        self._redis_listeners = {}
        self.store = store
        self.kernel = Kernel(rng)
        self.wires = Wires(self.kernel)
        self.etcd = EtcdServer(self.new_process("etcd"), self.wires, self._on_write, self._on_read)
        self.max_items = max_items
        # Now and then a list outgrows the larger.
        self.max_value = 2**16 if runs_scripts else 1000
        self.ring = None
        self.timeline = []
        self.left_open = LeftOpen(self, TTL)
        self._nodes = []
        self._coordinators = []
        self._counters = []
        self.near_caches = []
        self._promotions = 0
        self.evicted_at_replicas = set()
        self._numbers = itertools.count()

    def note(self, text):
        self.timeline.append(f"{self.kernel.time:.4f} {text}")

    @property
    def nodes(self):
        return [each for each in self._nodes if each.process.is_alive]

    @property
    def coordinators(self):
        return [each for each in self._coordinators if each.process.is_alive]

    @property
    def lent_hits(self):
        return sum(node.borrower.hits for _, node in self._nodes)

    @property
    def near_hits(self):
        return sum(counters.near_hits for counters in self._counters)

    @property
    def fast_requests(self):
        return sum(node.fast_path.requests for _, node in self._nodes)

    @property
    def replica_counts(self):
        """What shows that replicas were at work."""
        return self.wires.replication + Counter(
            promotions=self._promotions,
            replica_hits=sum(node.replica.hits for _, node in self._nodes),
            writes_in_doubt=sum(node.replicator.writes_in_doubt for _, node in self._nodes),
        )

    def new_process(self, name):
        """Most clocks are at one extreme or the other, where a margin that is too small shows."""
        return Process(
            self.kernel, name, self.rng.choice([SLOW, FAST, self.rng.uniform(SLOW, FAST)])
        )

    def start_node(self, name=None):
        """Under an old name, it also gets the old address."""
        name = name or f"node-{next(self._numbers)}"
        process = self.new_process(name)
        store = self.store or self.rng.choice(_STORES)
        limits, socket = Limits(2**20, self.max_items, store=store), Socket(self.wires, process)
        me = Member(name, process.random_id(), name, name, max_value=self.max_value, lease_ttl=TTL)
        me = replace(me, zone=self._emptiest_zone())
        node = Node(
            process,
            socket,
            self._registry(process),
            socket,
            me,
            limits,
            runs_scripts=self._runs_scripts,
        )

        def restart(error):
            # A restored etcd can keep a dead predecessor's lease alive for longer than it waits.
            if not isinstance(error, IdInUse):
                raise error
            process.kill()
            self.start_node(name)

        process.on_error = restart
        return self._start(Running(process, node), self._nodes)

    def _emptiest_zone(self):
        taken = [node.state.me.zone for _, node in self.nodes]
        return min(self.zones, key=taken.count, default="")

    def start_coordinator(self, is_older=False):
        """With `is_older`, as one of a release that knows nothing of replicas."""
        name = f"coordinator-{next(self._numbers)}"
        process = self.new_process(name)
        replicas = int(self.replicas and not is_older)
        settings = Settings(epsilon=0.25, cells=CELLS, lease_ttl=TTL, replicas=replicas)
        registry = self._registry(process, OlderEtcdClient if is_older else EtcdClient)
        me = Leader(id=name, address=name)
        transports = Transports(*[Socket(self.wires, process)] * 2)
        coordinator = Coordinator(process, registry, transports, me, settings)
        return self._start(Running(process, coordinator), self._coordinators)

    def restart_coordinators(self, are_older=False):
        for each in self.coordinators:
            each.process.kill()
            self.start_coordinator(are_older)

    def drain(self, running):
        async def leave():
            obstacle = await running.daemon.drain(timeout=20)
            await running.daemon.stop()
            await running.process.sleep(0.3)
            self.note(f"{running.process.name} exits {obstacle}")
            running.process.kill()

        running.process.spawn(leave())

    def connect(self, process, timeout=1.0, merging=False, near=None, seeds=None, namespace=""):
        """The same operations that `Client` wraps, or with `merging`, that `AsyncClient` does.

        `seeds` are the nodes that its URL names, if not all.
        """

        async def discover(_timeout):
            nodes = seeds or self.rng.sample(self.nodes, len(self.nodes))
            return [each.daemon.state.me for each in nodes]

        router = Router(process, Socket(self.wires, process), Seeds(discover), timeout)
        options = Options("rjcache://simulated", namespace, None, timeout, True, Codec())
        reads = near and NearReads(router, lambda: near)
        singles = Merger(process, router, timeout, reads).singles if merging else None
        self._counters.append(options.counters)
        return Operations(options, router, singles, reads)

    def redis_listener(self, running):
        if running not in self._redis_listeners:
            self._redis_listeners[running] = RedisListener(*running)
        return self._redis_listeners[running]

    def near_cache(self, process, size=2**20):
        """A task for each lease stands in for the listening thread."""
        socket, heard = Socket(self.wires, process), set()

        async def keep_listening(lease):
            while request := lease.next_listen(process.now()):
                if not lease.hear(await socket.call(lease.home, request), process.now()):
                    break
            heard.remove(lease)

        def listen(lease):
            if lease not in heard:
                heard.add(lease)
                process.spawn(keep_listening(lease))

        self.near_caches.append(NearCache(process, size, listen))
        return self.near_caches[-1]

    def restore_etcd(self, backup):
        self.etcd.restore(backup)
        stored = self.etcd.records.get(_PATHS.ring)
        self.ring = stored and Ring.decode(stored.value)

    @property
    def leader(self):
        stored = self.etcd.records.get(_PATHS.leader)
        return stored and self.wires.listeners[Leader.FromString(stored.value).id]

    def is_stable(self):
        incarnations = {each.daemon.state.me.incarnation for each in self.nodes}
        return (
            self.ring is not None
            and incarnations == set(self.ring.by_incarnation)
            and self.ring.has_replicas == self.replicas
            and all(
                each.daemon.state.ring and each.daemon.state.ring.id == self.ring.id
                for each in self.nodes
            )
            and (not self.replicas or len(incarnations) == 1 or self.is_replicated())
            and all(each.daemon.describe().state == "serving" for each in self.nodes)
        )

    def is_replicated(self):
        return all(each.daemon.replicator.is_replicated for each in self.nodes)

    def are_all_registered(self):
        """A node that has just lost its lease may not know yet that it is about to be removed."""
        return all(_PATHS.nodes + each.process.name in self.etcd.records for each in self.nodes)

    def settle(self, within=15 * TTL, also=lambda: True):
        stable = self.kernel.run_until(lambda: also() and self.is_stable(), within)
        states = {each.process.name: each.daemon.describe().state for each in self.nodes}
        if self.replicas:
            states["not replicated"] = [
                process.name for process, node in self.nodes if not node.describe().replicated
            ]
        assert stable, "\n".join([f"the cluster is stuck: {states}", *self.timeline])

    def _registry(self, process, client=EtcdClient):
        return Registry(client(self.etcd, process, TTL / 4), "simulated")

    def _start(self, running, among):
        among.append(running)
        self.wires.listeners[running.process.name] = running
        running.daemon.start()
        return running

    def _on_read(self, reader, records):
        if stored := records.get(_PATHS.ring):
            self.left_open.note_read(reader, stored.value)

    def _on_write(self, key, value):
        if key == _PATHS.ring:
            before, self.ring = self.ring, Ring.decode(value)
            names = [member.id + "(draining)" * member.draining for member in self.ring.members]
            names += ["with replicas"] * self.ring.has_replicas
            self._promotions += any(map(operator.is_, self.ring.donors, self.ring.owners))
            self.note(f"ring {self.ring.id.cluster % 1000}.{self.ring.id.epoch}: {' '.join(names)}")
            self.left_open.spare(before)
