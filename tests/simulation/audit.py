"""At the end of a seed: does a cluster that calls itself replicated have its replicas?

Where entries may vanish, no history shows a replica that lacks one. So this looks inside the nodes.
"""

from rjcache._core.keys import prefix_for, qualify
from rjcache_node.core.collections.patches import splices_between
from tests.simulation.workload import KEYS

# Seconds. A replica's copy expires a little earlier than its home's, or later by a slower clock.
_ABOUT_TO_EXPIRE = 0.4


def differences(cluster):
    """A sentence for each confirmed key in which a replica differs from its home."""
    if not (cluster.is_stable() and cluster.is_replicated()):
        return []
    nodes, found = (
        {node.state.me.incarnation: (process, node) for process, node in cluster.nodes},
        [],
    )
    for name in KEYS:
        key = qualify(prefix_for(b""), name)
        here, home = nodes[cluster.ring.home(key).incarnation]
        there, replica = nodes[cluster.ring.replica_of(key).incarnation]
        if home.replicator.unconfirmed.awaited_by(key):
            continue
        original = home.entries.find(key, home.state.since_of(key), here.now(), is_use=False)
        copy = replica.replica.entries.find_kept(key, there.now())
        if copy is None and name in cluster.evicted_at_replicas:
            continue
        ends = [
            entry.expires - at.now() for entry, at in ((original, here), (copy, there)) if entry
        ]
        if ends and max(ends) < _ABOUT_TO_EXPIRE:
            continue
        held = _contents(home.entries, key, original), _contents(replica.replica.entries, key, copy)
        if held[0] != held[1]:
            found.append(
                f"key {name!r}: {here.name} has {held[0]!r:.80}, {there.name} {held[1]!r:.80}"
            )
    return found


def _contents(entries, key, entry):
    if entry is None:
        return None
    if not entry.is_stub:
        return entry.version, entry.kind, entry.payload
    rows = b"".join(splice[-1] for splice in splices_between(None, entries.large.by_key[key]))
    return entry.version, entry.kind, rows
