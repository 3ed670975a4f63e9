"""The words that scenarios are written in.

Nothing here is random. Every message takes 1.45 ms, clocks agree unless a scenario says otherwise,
and time passes only in a call or a wait. A lease lasts `TTL`, and a loan or a near lease 0.5 s.
"""

import contextlib
import itertools
import logging
from dataclasses import replace
from enum import Enum

import pytest

from rjcache import Unavailable
from rjcache._core.keys import prefix_for, qualify
from rjcache._core.stores import StoreKind
from rjcache._tools.chaos.call import SUFFIX, UNKNOWN, RecordedCall
from rjcache._tools.chaos.checker import check
from rjcache._tools.chaos.recording import as_recorded
from rjcache.v1 import node_pb2 as pb
from tests.simulation import workload
from tests.simulation.cluster import TTL, Cluster
from tests.simulation.etcd import EMPTY
from tests.simulation.kernel import Process
from tests.simulation.network import BROKEN, Socket
from tests.simulation.readers import ask_replica

# Long enough for a few round trips, and for nothing to time out.
MOMENT = 0.02
_NODE_NAMES = "abcdefgh"


class Harm(Enum):
    """What a scenario must come to once its rule is out."""

    STALE_READ = "get old"
    LOST_ENTRY = "get None"
    DENIED_ENTRY = "delete False"
    FAILED_CALL = "the last call fails"


def needs(*ways_out, given=(), replicas=False, against=Harm.STALE_READ):
    """Makes a test of a scenario, in which each of these ways of taking a rule out must do harm.

    `given` are changes of size or pace, which apply with the rule and without it.
    """
    kept = [pytest.param(None, store, id=f"kept-{store}") for store in ("auto", "cachetools")]
    # No patch reaches the compiled fast path, which only the other store has.
    taken_out = [pytest.param(way, "cachetools", id=way.__name__) for way in ways_out]

    def make_test(scenario):
        @pytest.mark.parametrize(("take_out", "store"), kept + taken_out)
        def test(take_out, store, monkeypatch):
            for change in [*given, take_out] if take_out else given:
                change(monkeypatch)
            with contextlib.closing(Stage(StoreKind(store), replicas)) as stage:
                scenario(stage)
                harm = stage.harm_done(against)
            assert harm == ([against.value] if take_out else []), stage.story()

        return test

    return make_test


def as_text(call):
    return f"{call.kind} {call.result}".rstrip(SUFFIX)


class _NoChance:
    """Stands in for `random.Random`, and always takes the middle or the first."""

    def __init__(self):
        self._ids = itertools.count(1)

    def random(self):
        return 0.5

    def uniform(self, low, high):
        return (low + high) / 2

    def getrandbits(self, bits):
        # Far apart, as a node counts its versions on from one.
        return next(self._ids) * 0x9E3779B97F4A7C15 % 2**bits


class _ScriptedCluster(Cluster):
    def __init__(self, store, replicas):
        # By the name of a process.
        self.clock_rates = {}
        super().__init__(_NoChance(), store=store, replicas=replicas)
        # Unlike a seed, a scenario is spared nothing.
        self.left_open.spare = lambda _before: None

    def new_process(self, name):
        return Process(self.kernel, name, self.clock_rates.get(name, 1.0))


class Stage:
    """A cluster with one coordinator, and no node yet."""

    def __init__(self, store, replicas=False):
        logging.disable()
        self.cluster = _ScriptedCluster(store, replicas)
        self.etcd = self.cluster.etcd
        self.history = []
        self.last_call_failed = False
        self._nodes = []
        self._keys = (f"k{number}" for number in range(1000))
        self.start_coordinator()

    def close(self):
        self.cluster.kernel.close()
        logging.disable(logging.NOTSET)

    def violations(self, may_vanish=True):
        clock_error = 1 / min([1, *self.cluster.clock_rates.values()]) - 1
        return check(self.history, clock_error, may_vanish=may_vanish)

    def harm_done(self, looked_for):
        """A stale read always counts. A lost entry or a failed call counts only if looked for."""
        may_vanish = looked_for not in (Harm.LOST_ENTRY, Harm.DENIED_ENTRY)
        violations = self.violations(may_vanish)
        has_failed = looked_for is Harm.FAILED_CALL and self.last_call_failed
        return [as_text(each.call) for each in violations] + [looked_for.value] * has_failed

    def story(self):
        calls = [f"{call.end:.4f} {call.key}: {call}" for call in self.history]
        return "\n".join(sorted(self.cluster.timeline + calls, key=lambda x: float(x.split()[0])))

    # Starting and stopping

    def set_clocks(self, **rates):
        """For the nodes and near clients that start under these names."""
        self.cluster.clock_rates.update(rates)

    def set_zones(self, *zones):
        """Nodes that start from now on take them in turn."""
        self.cluster.zones = zones

    def start(self, count, max_items=None):
        """A ring of nodes named a, b, c..., under a leader that has led for long enough to act."""
        nodes = [self.start_node(max_items) for _ in range(count)]
        self.cluster.settle()
        self.wait(TTL)
        return nodes

    def start_node(self, max_items=None):
        """It has yet to join."""
        self.cluster.max_items = max_items
        self._nodes.append(Node(self, self.cluster.start_node(_NODE_NAMES[len(self._nodes)])))
        return self._nodes[-1]

    def join(self):
        node = self.start_node()
        self.wait_until(node.is_settled)
        return node

    def replace_ring(self):
        """With one newcomer. The old members must be frozen, dead or out of touch."""
        heir = self.start_node()
        self.wait_until(lambda: heir.is_settled() and self.members() == [heir])
        return heir

    def start_coordinator(self):
        return self.cluster.start_coordinator()

    @property
    def leader(self):
        return self.cluster.leader

    def drain(self, node):
        self.cluster.drain(node.running)
        self.wait_until(lambda: not node.process.is_alive)

    def stop(self, node):
        """As when a drain has timed out: it gives up its lease while it still has its cells."""
        node.process.spawn(node.running.daemon.stop(), then=lambda _: node.process.kill())

    def crash(self, *parties):
        self._each(Process.kill, parties)

    def freeze(self, *parties):
        self._each(Process.freeze, parties)

    def thaw(self, *parties):
        self._each(Process.thaw, parties)

    def _each(self, action, parties):
        for party in parties:
            self.cluster.note(f"{action.__name__} {party.process.name}")
            action(party.process)

    # etcd

    def back_up(self):
        return self.etcd.backup()

    def restore(self, backup):
        self.cluster.note("etcd is restored")
        self.cluster.restore_etcd(backup)

    def empty_etcd(self):
        self.restore(EMPTY)

    def members(self):
        """Of the ring in etcd."""
        names = {member.id for member in self.cluster.ring.members} if self.cluster.ring else ()
        return [node for node in self._nodes if node.process.name in names]

    # The network

    def cut(self, party, *others):
        """In both directions, until `mend`."""
        one, rest = {party.process.name}, {other.process.name for other in others}
        self.cluster.note(f"cut {party.process.name} from {sorted(rest)}")
        self.cluster.wires.cuts += [(one, rest), (rest, one)]

    def cut_from_etcd(self, *parties):
        self.cut(self.etcd, *parties)

    def mend(self):
        self.cluster.note("mend")
        self.cluster.wires.cuts.clear()

    def hold_requests(self, op, to, by=None):
        """They are lost, unless they are released. `op` is a `pb.Op`, "report" or etcd's method."""
        return Hold(self, to, by, asks=op)

    def hold_replies(self, op, to):
        return Hold(self, to, answers=op)

    # Time

    @property
    def now(self):
        return self.cluster.kernel.time

    def wait(self, seconds):
        self.cluster.kernel.run_for(seconds)

    def wait_until(self, condition):
        assert self.wait_at_most(10 * TTL, until=condition), f"waited in vain\n{self.story()}"

    def wait_at_most(self, seconds, until):
        """For what is to happen only once the rule is out."""
        return self.cluster.kernel.run_until(until, seconds, step=0.002)

    # Keys and clients

    def key(self, home, moves_on_join=False):
        """A new key of that home. With `moves_on_join`, one that the next newcomer will get."""
        ring = after = self.cluster.ring
        if moves_on_join:
            newcomer = replace(ring.members[0], id=_NODE_NAMES[len(self._nodes)], incarnation=1)
            after = ring.successor([*ring.members, newcomer], nonce=1)
        for key in self._keys:
            old, new = (each.home(_on_the_wire(key)).id for each in (ring, after))
            if old == home.process.name and (new != old) == moves_on_join:
                return key
        raise AssertionError("there is no such key")

    def home_and_replica(self, key):
        """By the ring in etcd."""
        ring, nodes = self.cluster.ring, {node.process.name: node for node in self._nodes}
        pair = ring.home(_on_the_wire(key)), ring.replica_of(_on_the_wire(key))
        return tuple(member and nodes[member.id] for member in pair)

    def wait_until_replicated(self):
        self.wait_until(self.cluster.is_stable)

    def client(self, name, via, *, near=False):
        """One that keeps its ring between calls, and with `near`, copies too."""
        return Client(self, name, via, near)

    def run(self, process, work, *, in_background=False):
        """Returns the work's result, or in the background, a condition that says it has ended."""
        results = []
        process.spawn(work, then=results.append)
        if in_background:
            self.wait(MOMENT)
            return lambda: bool(results)
        self.wait_until(lambda: results)
        return results[0]


class Hold:
    """Keeps back one kind of message on its way to one party."""

    def __init__(self, stage, to, by=None, asks=None, answers=None):
        self._stage = stage
        self._wanted = to.process, asks, answers
        self._sender = by and by.process
        self._caught = []
        stage.cluster.wires.holds.append(self)

    def catch(self, source, target, asks, answers, action, arguments):
        is_wanted = (target, asks, answers) == self._wanted and self._sender in (None, source)
        if is_wanted:
            self._caught.append((action, arguments))
        return is_wanted

    def wait_for_one(self):
        """Those that follow it get through."""
        self._stage.wait_until(lambda: self._caught)
        self._end()

    def release(self):
        self._end()
        for action, arguments in self._caught:
            self._stage.cluster.kernel.after(0, self._wanted[0], action, *arguments)
        self._stage.wait(MOMENT)

    def break_connection(self):
        """In place of each reply, its caller learns that none will come."""
        self._caught = [(action, [BROKEN]) for action, _ in self._caught]
        self.release()

    def _end(self):
        with contextlib.suppress(ValueError):
            self._stage.cluster.wires.holds.remove(self)


class _Calls:
    """Each call is recorded for the checker. One that fails returns None, and does not raise."""

    def get(self, key, **how):
        return self._call("get", key, lambda cache: cache.get(key, None), **how)

    def get_last_of(self, keys, **how):
        """Reads them in one batch, and records the last."""

        async def get_many(cache):
            return (await cache.get_many(keys)).get(keys[-1])

        return self._call("get", keys[-1], get_many, **how)

    def keep_getting(self, key, seconds):
        ends = self._stage.now + seconds
        while self._stage.now < ends:
            self.get(key)
            self._stage.wait(0.1)

    def put(self, key, value, ttl=None, **how):
        return self._call("put", key, lambda cache: cache.put(key, value, ttl), value, ttl, **how)

    def touch(self, key, ttl):
        return self._call("touch", key, lambda cache: cache.touch(key, ttl), ttl=ttl)

    def delete(self, key):
        return self._call("delete", key, lambda cache: cache.delete(key))

    def append(self, key, **how):
        return self._call("append", key, lambda cache: workload.append(cache, key), SUFFIX, **how)

    def put_keeping_ttl(self, key, value):
        return self._call("keep_ttl", key, lambda c: workload.keep_ttl(c, key, value), value)

    def delete_prefix(self, prefix, covering, **how):
        return self._call("clear", covering, lambda cache: cache.delete_prefix(prefix), **how)

    def claim(self, key):
        """The right to fill a missing key. Returns a function that then stores the value."""
        process, cache = self._connect()
        token = self._stage.run(process, workload.send(cache, pb.OP_CLAIM, key)).version
        claimed_at = self._stage.now
        self._stage.wait(MOMENT)

        def fill(value):
            async def send(cache):
                write = pb.Write(value=value.encode(), expect=token)
                await workload.send(cache, pb.OP_FILL, key, write)

            self._call("fill", key, send, value, computing_from=claimed_at)

        return fill

    def _call(self, kind, key, operation, value=None, ttl=None, in_background=False, **fields):
        stage, start, (process, cache) = self._stage, self._stage.now, self._connect()

        async def call():
            stage.last_call_failed = False
            try:
                result = as_recorded(await operation(cache))
            except Unavailable as error:
                stage.cluster.note(f"{key}: {process.name} {kind} fails: {error}")
                stage.last_call_failed = True
                if not error.maybe_applied:
                    return None
                result = UNKNOWN
            fields.update(value=value, ttl=ttl, client=process.name)
            stage.history.append(RecordedCall(key, kind, start, stage.now, result, **fields))
            return result

        return stage.run(process, call(), in_background=in_background)


class Node(_Calls):
    """`a.get(key)` is a call by a new client, which takes its ring from node a."""

    def __init__(self, stage, running):
        self._stage = stage
        self.running = running
        self.process = running.process

    def is_settled(self):
        """It serves, and has no barrier or hand-off ahead of it."""
        return self.running.daemon.describe().state == "serving"

    def has_ring_of(self, *members):
        ring = self.running.daemon.state.ring
        names = sorted(member.process.name for member in members)
        return ring is not None and sorted(member.id for member in ring.members) == names

    def has_replica_entries(self):
        return self.running.daemon.describe().replica_items > 0

    def lend(self, key):
        """Reads the key until it is hot enough to be lent."""
        process, cache = self._connect()
        ends = self._stage.now + 2 * TTL
        while not self.running.daemon.describe().lent:
            assert self._stage.now < ends, "the key is not lent"
            self._stage.run(process, cache.get_many([key] * 50))
            self._stage.wait(0.1)

    def get_as_borrower(self, key, **how):
        """As a client asks this node for a lent key. It borrows the key if it has no copy."""

        async def ask(_cache):
            node = self.running.daemon
            request = node.peers.request(pb.OP_GET_LENT, node.state.me, 1.0)
            request.keys.append(_on_the_wire(key))
            reply = await Socket(self._stage.cluster.wires, self.process).call(
                node.state.me, request
            )
            (result,) = reply.results
            if result.outcome > pb.OUTCOME_MISS:
                raise Unavailable("it says to ask the home")
            return result.value or None

        return self._call("get", key, ask, **how)

    def get_as_replica(self, key):
        """As a client does that has this node's ring, and has turned away from the key's home."""

        async def ask(_cache):
            state, socket = (
                self.running.daemon.state,
                Socket(self._stage.cluster.wires, self.process),
            )
            if found := await ask_replica(socket, state.ring, state.me, [key]):
                return found[key]
            raise Unavailable("it says to ask the home")

        return self._call("get", key, ask)

    def borrow(self, key):
        self.get_as_borrower(key)
        assert self.running.daemon.describe().borrowed, "it got no loan"

    def _connect(self):
        cluster = self._stage.cluster
        process = cluster.new_process(f"via-{self.process.name}")
        return process, cluster.connect(process, seeds=[self.running])


class Client(_Calls):
    def __init__(self, stage, name, via, near):
        self._stage = stage
        self.process = stage.cluster.new_process(name)
        near = stage.cluster.near_cache(self.process) if near else None
        self._cache = stage.cluster.connect(self.process, near=near, seeds=[via.running])
        stage.run(self.process, self._cache.locate("for the ring"))

    def keep_copy(self, key):
        self.get(key)
        before = self._cache.options.counters.near_hits
        self.get(key)
        assert self._cache.options.counters.near_hits > before, "it kept no copy"

    def _connect(self):
        return self.process, self._cache


def _on_the_wire(key):
    return qualify(prefix_for(b""), key)
