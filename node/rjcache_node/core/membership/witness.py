"""Rule 7: a closed fence opens again only if someone would know had the ring been replaced.

A whole ring can sleep, be replaced, and wake to an etcd restored to its epoch. Its members then
have leases and each other's vouches, and all of them are out of date.
"""

import math
from collections.abc import Mapping

from rjcache._core.leases import trusted_since
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.state.node_state import NodeState


class Pauses:
    """Notices when this process has been stopped for long enough to miss a leader's roll call."""

    def __init__(self, now: float, lease_ttl: float) -> None:
        self._ran_at = now
        self._long = lease_ttl / 2
        self._woke_at = -math.inf

    def note(self, now: float) -> float:
        """Call it often. Returns when the last such pause ended."""
        if now - self._ran_at > self._long:
            self._woke_at = now
        self._ran_at = now
        return self._woke_at


def when_it_woke(vouch: pb.Reply, state: NodeState, now: float) -> float:
    """When a vouch's giver last woke from a long pause, by this node's clock."""
    if vouch.HasField("paused_ago"):
        return trusted_since(now, vouch.paused_ago)
    # An older node does not say. Count it as awake, as its own release does, unless the ring
    # changed while this node was fenced: that release would then have dropped the entries.
    return -math.inf if state.has_confirmed_entries else math.inf


def is_witnessed(state: NodeState, woke_at: Mapping[int, float], now: float) -> bool:
    """Whether the fence may open again. `woke_at` has when each incarnation last woke."""
    ring, closed_at, allowance = state.ring, state.fence.open_until, state.allowance
    assert ring is not None, "only a member asks"
    # A leader that replaced the ring would have dismissed any member that was awake, this node
    # included. A lone member has no other to vouch for it, so it always needs the leader.
    if len(ring.members) > 1 and any(
        member.joined <= state.confirmed_epoch and woke_at[member.incarnation] <= closed_at
        for member in ring.members
    ):
        return True
    # Otherwise it takes a recent word from the leader that the ring has not changed meanwhile.
    if now - state.allowance_asked_at >= state.me.lease_ttl / 2:
        return False
    if not allowance.interval:
        # An older leader, which sets no interval, gives no such word. Its release needed none.
        return state.has_confirmed_entries
    unchanged_since = trusted_since(now, allowance.unchanged_for)
    return allowance.nonce == ring.id.nonce and unchanged_since <= closed_at
