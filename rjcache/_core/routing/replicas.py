"""Turning a read from its home to its replica, and how the read's time is shared between them."""

import math
from collections.abc import Callable, Mapping

from rjcache._core.cluster.ring import Member, Ring
from rjcache._core.operations import FOR_REPLICAS
from rjcache._core.routing.network import Failure, Network
from rjcache._core.routing.view import View
from rjcache.v1 import node_pb2 as pb

# The share of a read's time that its home gets at first, and the share of the rest that its replica
# then gets. What is left is for the home again.
_HOME_SHARE, REPLICA_SHARE = 1 / 3, 2 / 3


def turns_to_replicas(op: int, ring: Ring) -> bool:
    return ring.has_replicas and op in FOR_REPLICAS


def wait_for_home(op: int, ring: Ring, timeout: float) -> float:
    """Seconds for the first try. It must leave time to turn to a replica."""
    return timeout * _HOME_SHARE if turns_to_replicas(op, ring) else timeout


def grace_after(deadline: float, now: float, timeout: float) -> float:
    """For `View.learn`, after a read's short try. A home that refused it at once gets no grace."""
    has_waited = deadline - now < timeout * (1 - _HOME_SHARE / 2)
    return deadline if has_waited else -math.inf


async def ask_replicas(
    network: Network,
    view: View,
    ring: Ring,
    keys: Mapping[int, bytes],
    request_for: Callable[[Member, list[int]], pb.Request],
) -> dict[int, pb.Result]:
    """The results of those that answer. They and `keys` are by index."""
    groups: dict[Member, list[int]] = {}
    for index, key in keys.items():
        if replica := ring.replica_of(key):
            groups.setdefault(replica, []).append(index)
    calls = [(replica, request_for(replica, group)) for replica, group in groups.items()]
    for replica, request in calls:
        request.from_replica = True
        # One that was down may be back since its last probe, and gets as long as that would.
        if view.is_down(replica):
            request.timeout = min(request.timeout, view.probe_timeout)
    results: dict[int, pb.Result] = {}
    replies = await network.call_all(calls)
    for (replica, group), reply in zip(groups.items(), replies, strict=True):
        if not (view.learn(replica, reply) or isinstance(reply, Failure)):
            results.update(zip(group, reply.results, strict=True))
    return results
