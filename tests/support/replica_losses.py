"""What must hold while a cluster with replicas is without some of its nodes."""

import contextlib
import time

from tests.support.replica_load import assert_none, lossless_load


@contextlib.contextmanager
def outage(cluster, is_affected):
    """The block does harm, and waits for the ring that gets round it.

    Only keys for whose home and replica `is_affected` is true may fail, and only until then.
    """
    with lossless_load(cluster) as load:
        affected = load.written_keys(is_affected)
        began = time.monotonic()
        yield load
        load.wait_for_writes(affected)
        ended = time.monotonic()
    assert_none(
        [
            step
            for step in load.failures()
            if step.key not in affected or step.end < began or step.start > ended
        ]
    )


def survive(cluster, fault, *victims, then=None):
    """`then` is done under the same load, once the others have whole replicas without them."""
    with outage(cluster, lambda *pair: any(node in victims for node in pair)) as load:
        for victim in victims:
            fault(victim)
        lost_at = time.monotonic()
        cluster.wait_without(*victims)
        # Whatever a victim still holds is stale after this.
        load.wait_for_writes(load.written_keys(lambda home, _: home in victims))
        if then:
            then()
    for role in range(2):
        keys = load.written_keys(lambda *pair, role=role: pair[role] in victims)
        assert_refused(load, keys, lost_at, cluster.lease_ttl)
    return load


def assert_refused(load, keys, since, lease_ttl):
    """No ring can have changed in half a lease TTL, so until then no change has a second copy."""
    changes = [step for step in load.steps if step.kind == "change" and step.key in keys]
    assert any(step.error for step in changes)
    early = [step for step in changes if since < step.start and step.end < since + lease_ttl / 2]
    assert_none([step for step in early if not step.error])
