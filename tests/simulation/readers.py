"""Two more clients, for the seeds that have replicas."""

from rjcache import Unavailable
from rjcache._codec import Codec
from rjcache._core.keys import prefix_for, qualify
from rjcache._core.routing.requests import new_request
from rjcache._tools.chaos.call import RecordedCall
from rjcache._tools.chaos.recording import as_recorded
from rjcache.v1 import node_pb2 as pb
from tests.simulation.network import Socket
from tests.simulation.workload import COUNTERS, REGISTERS

_SETTLED = {f"s{number}": f"settled {number}" for number in range(16)}


async def ask_replica(socket, ring, member, keys):
    """By key: the values that it answers with. A miss, which it must never give, is None."""
    request = new_request(pb.OP_GET, member.incarnation, ring.id, 0, 0.3)
    request.keys.extend(qualify(prefix_for(b""), key) for key in keys)
    request.from_replica = True
    reply = await socket.call(member, request)
    results = reply.results if isinstance(reply, pb.Reply) else ()
    return {
        key: as_recorded(Codec().decode(result.value, result.encoding))
        if result.outcome == pb.OUTCOME_DONE
        else None
        for key, result in zip(keys, results, strict=False)
        if result.outcome in (pb.OUTCOME_DONE, pb.OUTCOME_MISS)
    }


class ReplicaReader:
    """Asks any member for keys as their replica, by any node's ring, though their homes are well.

    A router does so only when a home is slow, but a replica cannot know that, so it must be safe.
    """

    def __init__(self, workload, cluster):
        self._workload, self._cluster = workload, cluster
        self._process = cluster.new_process("replica-reader")
        self._socket = Socket(cluster.wires, self._process)
        self._process.spawn(self._run())

    async def _run(self):
        cluster, rng = self._cluster, self._cluster.rng
        while not self._workload.is_over:
            await self._process.sleep(rng.expovariate(1 / 0.12))
            if nodes := [node for _, node in cluster.nodes if node.state.ring]:
                state = rng.choice(nodes).state
                self._process.spawn(self._read(rng.choice([state, rng.choice(nodes).state]), state))

    async def _read(self, informant, asked):
        kernel, keys = self._cluster.kernel, self._cluster.rng.sample(REGISTERS + COUNTERS, 8)
        start, name = kernel.time, f"replica {asked.me.id}"
        found = await ask_replica(self._socket, informant.ring, asked.me, keys)
        self._workload.history += [
            RecordedCall(key, "get", start, kernel.time, value, client=name)
            for key, value in found.items()
        ]


class SettledReader:
    """Keeps reading keys that were written once, in a namespace that nobody clears."""

    def __init__(self, workload, cluster):
        self._workload, self._cluster = workload, cluster
        self._process = process = cluster.new_process("settled-reader")
        self._cache = self._connect()
        self.failures = []
        self._rings_of_reads = []
        written = []
        process.spawn(self._cache.put_many(_SETTLED, None), then=written.append)
        assert cluster.kernel.run_until(lambda: written, within=1)
        process.spawn(self._run())

    def knows_of_replicas(self):
        """Of one for each key, both now and as each read that is under way began."""
        rings = [self._cache._router.view.ring, *self._rings_of_reads]
        return all(ring.has_replicas and all(ring.replicas) for ring in rings)

    def _connect(self):
        merging = self._cluster.rng.random() < 0.5
        return self._cluster.connect(self._process, merging=merging, namespace="settled")

    async def _run(self):
        rng = self._cluster.rng
        while not self._workload.is_over:
            await self._process.sleep(rng.expovariate(1 / 0.1))
            self._process.spawn(self._read(rng.sample(list(_SETTLED), rng.choice([1, 1, 6]))))

    async def _read(self, keys):
        kernel = self._cluster.kernel
        start, ring = kernel.time, self._cache._router.view.ring
        self._rings_of_reads.append(ring)
        try:
            if len(keys) > 1:
                found = await self._cache.get_many(keys)
            else:
                found = {keys[0]: await self._cache.get(keys[0], None)}
        except Unavailable as error:
            found = error
        self._rings_of_reads.remove(ring)
        if found != {key: _SETTLED[key] for key in keys}:
            self.failures.append(f"{start:.4f}..{kernel.time:.4f} settled keys {keys}: {found}")
