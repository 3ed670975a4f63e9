"""Redis clients, each on a connection that runs the product's pipeline at a simulated node."""

import contextlib
import functools
import io

from rjcache._core.limits import max_frame
from rjcache._daemon.guard import Guard
from rjcache._tools.chaos import redis_commands as redis
from rjcache._tools.chaos.recording import History
from rjcache._tools.chaos.redis_ledger import RedisLedger
from rjcache._tools.chaos.redis_requests import lines_of
from rjcache._tools.chaos.redis_wire import encoded, read_reply
from rjcache_node.core.resp.parser import Parser
from rjcache_node.redis.choice import new_shortcut
from rjcache_node.redis.cluster import Cluster, FailedReads
from rjcache_node.redis.pipeline import Pipeline
from rjcache_node.redis.session import Host, Session
from rjcache_node.sharing.commons import Commons
from rjcache_node.sharing.post import PostByTasks
from tests.simulation.kernel import Future

_FRAME = max_frame(0)
_TTLS = [None, None, None, 0.3, 2.0]


class _Turns:
    """A turn is over now and then, so that a pipeline is broken off at any point."""

    def __init__(self, process):
        self._process = process

    def is_over(self):
        return self._process.kernel.rng.random() < 0.1

    def put_off(self, step):
        self._process.kernel.after(self._process.kernel.rng.random() * 0.002, self._process, step)

    async def give_way(self, **_):
        pass

    def check_time_for(self, _size):
        pass


class _BatchReads:
    """With no limit on how many go at once, as that is kept by real timers."""

    def __init__(self, router):
        self._reader = router.reader

    async def get_many(self, keys, budget):
        return await self._reader.get_many(keys, budget=budget)


class RedisListener:
    """What a node's Redis connections share."""

    def __init__(self, process, node):
        self.process = process
        post = PostByTasks(process, node.router.sender.network)
        commons = Commons.of(node, process, post, _Turns(process))
        commons = commons._replace(batches=_BatchReads(node.router))
        self._cluster = Cluster(node, commons, _FRAME, FailedReads.ERROR)
        self._shortcut = new_shortcut(self._cluster)
        self._host = Host(node, Guard(), _FRAME, dict)

    def accept(self, outlet):
        session = Session(self._host, 1)
        return Pipeline(Parser(_FRAME), session, self._cluster, self._shortcut, outlet)


class Connection:
    """Its caller has one pipeline under way at a time. It is also that pipeline's `Outlet`."""

    def __init__(self, wires, caller, listener):
        self._wires, self._caller, self._node = wires, caller, listener.process
        self._pipeline = listener.accept(self)

    async def exchange(self, lines, timeout):
        """As many of the replies as came in time."""
        self._unread, self._written, self._received = b"", [], []
        self._wanted, self._answered = len(lines), Future()
        data = b"".join(map(encoded, lines))
        self._wires.send(self._caller, self._node, self._pipeline.receive, data)
        await self._caller.timer(timeout, self._answered)
        return self._received

    def hang_up(self):
        self._wires.send(self._caller, self._node, self._pipeline.mute)

    def write(self, replies):
        assert b"the node failed" not in replies
        stream = io.BytesIO(self._unread + replies)
        with contextlib.suppress(ConnectionError):
            while True:
                begins = stream.tell()
                self._written.append(read_reply(stream))
        self._unread = stream.getvalue()[begins:]
        # All of them each time, since this network can reorder what TCP would not.
        self._wires.send(self._node, self._caller, self._receive, self._answered, self._written[:])

    send = write

    def has_backlog(self):
        return False

    def review(self):
        pass

    def _receive(self, answered, replies):
        if not answered.is_set and len(replies) > len(self._received):
            assert len(replies) <= self._wanted
            self._received = replies
            if len(replies) == self._wanted:
                answered.set()


class RedisCaller:
    def __init__(self, workload, cluster, name, registers, counters):
        self._workload, self._cluster = workload, cluster
        self._rng = rng = cluster.rng
        self.process = cluster.new_process(name)
        history = History(calls=workload.history)
        self._ledger = RedisLedger(history, name)
        (self.counts,) = history.redis
        self._registers = registers + workload.hot_keys[:2] * 4
        self._counters = counters
        # The longer outlasts a node's tries, and so hears its errors.
        self._timeout = rng.choice([0.5, 2.5])
        self._pace = rng.choice([0.1, 0.3])
        self.process.spawn(self._run())

    async def _run(self):
        kernel, rng, connection = self._cluster.kernel, self._rng, None
        while True:
            self.is_idle = True
            await self.process.sleep(rng.expovariate(1 / self._pace))
            if self._workload.is_over:
                return
            if not (nodes := self._cluster.nodes):
                continue
            if connection is None or rng.random() < 0.2:
                listener = self._cluster.redis_listener(rng.choice(nodes))
                connection = Connection(self._cluster.wires, self.process, listener)
            self.is_idle, start, requests = False, kernel.time, self._requests()
            lines = lines_of(requests)
            replies = await connection.exchange(lines, self._timeout)
            self._ledger.note(requests, replies, start, kernel.time)
            if len(replies) < len(lines):
                connection.hang_up()
                connection = None

    def _requests(self):
        """Most of a pipeline is on the same few keys, so that its order matters."""
        rng, new = self._rng, self._workload.new_value
        key = functools.partial(rng.choice, rng.sample(self._registers, 2))
        ttl, counter = functools.partial(rng.choice, _TTLS), rng.choice(self._counters)
        several = list(dict.fromkeys(rng.sample(self._registers, 3)))
        mix = {
            lambda: redis.get(rng.choice([key(), key(), counter])): 12,
            lambda: redis.mget([*several, counter]): 3,
            lambda: redis.exists(key()): 1,
            lambda: redis.set_(key(), new(), ttl()): 4,
            lambda: redis.set_nx(key(), new(), ttl()): 1,
            lambda: redis.set_xx(key(), new(), ttl()): 1,
            lambda: redis.set_get(key(), new(), ttl()): 1,
            lambda: redis.set_keepttl(key(), new()): 1,
            lambda: redis.append(key()): 1,
            lambda: redis.mset({each: new() for each in several}): 1,
            lambda: redis.pexpire(key(), rng.choice([0.3, 2.0])): 1,
            lambda: redis.persist(key()): 0.5,
            lambda: redis.delete(key()): 1,
            lambda: redis.delete_many(several): 0.3,
            lambda: redis.incr(counter): 2,
            lambda: redis.redeem(key()): 1,
            lambda: redis.swap(key(), new(), new(), ttl()): 3,
            lambda: redis.incr_twice(counter): 1,
            lambda: redis.swap_and_count(key(), new(), new(), counter): 1,
            lambda: redis.set_if_unchanged(key(), new(), ttl()): 2,
            lambda: redis.swap_by_script(key(), new(), new(), ttl()): 2,
            lambda: redis.write_and_stray(key(), new()): 0.5,
        }
        makers = rng.choices(list(mix), list(mix.values()), k=rng.choice([1, 1, 2, 5]))
        requests = [make() for make in makers]
        at, count = rng.randint(0, len(requests)), rng.choice([0, 1, 1, 2, 3])
        requests[at:at] = self._workload.collections.requests(rng, count)
        return requests
