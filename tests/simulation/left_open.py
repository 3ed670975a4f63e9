"""The one thing that the simulation spares the product, as the docs list it as left open.

A leader may give up on a ring that it cannot reach, or cannot know of. Whether that was so is
judged from the wires and from etcd, and not from what the leader believed.
"""

import collections
import math

from rjcache._core.cluster.barrier import carried_over
from rjcache._core.cluster.ring import Ring

# A seed that is spared proves less, so a change that spares many more must not pass unnoticed.
SPARED_SHARE = 0.03
# Seeds beyond that share, since a short run can exceed it by chance.
_SPARED_BY_CHANCE = 5


def most_spared(seeds):
    return int(SPARED_SHARE * seeds) + _SPARED_BY_CHANCE


class LeftOpen:
    def __init__(self, cluster, ttl):
        self._cluster = cluster
        self._ttl = ttl
        # By nonce: the nonces of that ring and all that it descends from.
        self._lineages = {}
        # By process: the rings that it has read or written, encoded.
        self._remembered = collections.defaultdict(set)
        self.nodes_stopped = 0
        self.on_stop = lambda: None

    def note_read(self, reader, encoded):
        self._remembered[reader].add(encoded)

    def spare(self, before):
        """A ring has just been written, in place of `before`."""
        cluster, written, leader = self._cluster, self._cluster.ring, self._cluster.leader.process
        lineage = {written.id.nonce, *self._lineages.get(written.parent, ())}
        self._lineages[written.id.nonce] = lineage
        nodes = {each.daemon.state.me.incarnation: each for each in cluster.nodes}
        known = self._known_to(leader, before, nodes)
        self.note_read(leader, written.encoded)

        for process, node in nodes.values():
            if not node.state.in_ring or node.state.stranded or self._has_slept(process, node):
                continue
            ring = node.state.ring
            if ring.id.nonce in lineage and ring.by_incarnation.keys() & written.by_incarnation:
                continue
            alive = ring.by_incarnation.keys() & nodes
            if all(self._is_beyond(leader, member, known) for member in alive):
                cluster.note(f"{process.name} is stopped, as the leader could not reach its ring")
                self.nodes_stopped += 1
                process.kill()
                self._silence_copies_from(node.state.me.incarnation)
                self.on_stop()

    def _silence_copies_from(self, home):
        """They answer for that ring too, and a reply on its way could renew their lease."""
        for near in self._cluster.near_caches:
            if lease := near.leases.get(home):
                lease.until, lease.extend = -math.inf, lambda *_: None

    def _known_to(self, leader, before, nodes):
        written = self._cluster.ring
        rings = [before, *map(Ring.decode, self._remembered[leader])]
        if not carried_over(written):
            states = [nodes[new].daemon.state for new in written.by_incarnation if new in nodes]
            rings += [state.ring for state in states if self._has_heard(leader, state.me)]
        return {member.incarnation for ring in rings if ring for member in ring.members}

    def _has_heard(self, leader, member):
        answered = self._cluster.wires.answered.get((leader.name, member.incarnation), -math.inf)
        return self._cluster.kernel.time - answered < 0.9 * self._ttl

    def _is_beyond(self, leader, incarnation, known):
        wires, link = self._cluster.wires, (leader.name, incarnation)
        if link in wires.unanswered_since:
            return self._cluster.kernel.time - wires.unanswered_since[link] > 0.9 * self._ttl
        return incarnation not in known and link not in wires.answered

    def _has_slept(self, process, node):
        """A node that is frozen past its lease is not spared. It must wake up safely."""
        return (
            not process.is_running
            and self._cluster.kernel.time - process.frozen_at > 0.6 * self._ttl
            and not node.state.is_serving(process.now())
        )
