"""A node with no world around it: its clock, ring and fence are whatever a test says."""

import importlib
import random
from types import SimpleNamespace

from rjcache._core.cluster.registry import Registry
from rjcache._core.cluster.ring import Ring
from rjcache._core.routing import plain_messages
from rjcache._core.stores import StoreKind
from rjcache_node.core.node import Node
from rjcache_node.core.state.settings import Limits
from rjcache_node.sharing.commons import Commons
from rjcache_node.sharing.room import Room
from rjcache_node.sharing.turns import Turns
from tests.support.rings import CLUSTER, member, members

CELLS = 12
MAX_VALUE = 5000


class StillRuntime:
    """Nothing runs in the background, and time passes only when `time` is set."""

    def __init__(self):
        self.time = 1000.0
        self._rng = random.Random(0)

    def now(self):
        return self.time

    unix_time = now

    def random_id(self):
        return self._rng.getrandbits(64)

    def spawn(self, work):
        work.close()

    def signal(self):
        return self

    def notify(self):
        pass


def serving_node(
    runtime,
    names="a",
    max_memory=2**20,
    max_items=None,
    store=StoreKind.PACKED,
    network=None,
    name="a",
    to_replicas=None,
):
    """One node, in a settled ring of these members."""
    limits = Limits(max_memory, max_items, store=store)
    me = member(name, max_value=MAX_VALUE)
    node = Node(
        runtime,
        network,
        Registry(None, "still"),
        None,
        me,
        limits,
        runs_scripts=True,
        to_replicas=to_replicas,
    )
    state = node.state
    state.fence.lease_holds(runtime.now() + 10**6, runtime.now())
    state.adopt(Ring.first(CLUSTER, members(names), CELLS), continuous=False)
    state.fence.start_afresh(runtime.now())
    state.open_through = state.confirmed_epoch = state.epoch
    return node


def header_for(node, op):
    """How a request begins when its caller's view is current."""
    state = node.state
    return plain_messages.header(op, state.me.incarnation, state.ring.id, state.loads.version, 0.1)


def receive(node, data):
    """What the compiled receiver writes for these bytes, and what it leaves to the general path."""
    written, left = [], []
    module = importlib.import_module("rjcache_node.servers.receiver")
    receiver = module.Receiver(
        node.fast_path,
        Commons(None, None, Room(2**20), Turns(), None, None),
        node._runtime.now,
        left.append,
        lambda _request, reply, _written: written.append(reply),
        lambda _time: None,
    )
    receiver.connection_made(
        SimpleNamespace(
            write=written.append,
            get_extra_info=lambda _name: None,
            is_closing=lambda: False,
            get_write_buffer_size=lambda: 0,
        )
    )
    receiver.is_clear = True
    receiver.data_received(data)
    return written, b"".join(left)
