import time

import pytest

from rjcache._tools.chaos import faults
from rjcache._tools.chaos.cluster import ClusterForLoad
from rjcache._tools.chaos.load import Load
from rjcache._tools.chaos.popular import POPULAR, popular_keys
from rjcache._tools.chaos.redis_load import redis_callers
from rjcache._tools.chaos.run import with_recovery
from rjcache._tools.chaos.verdict import judge
from tests.support import wait_until
from tests.support.checked_load import finish

pytestmark = pytest.mark.cluster


def node_with(loans, lending):
    """Waits for a node that has `lent` or `borrowed` something, from now on."""
    old, found = lending.latest, []

    def some_node_has():
        if (nodes := lending.latest) is not old:
            found.extend(node.id for node in nodes if getattr(node, loans))
        return found

    wait_until(some_node_has, 30, f"a key to be {loans}")
    return found[0]


def wait_for_new_values_to_be_read(history):
    since, first = time.monotonic(), len(history.calls)

    def each_is_written_and_read():
        new = [call for call in history.calls[first:] if call.key in POPULAR]
        written = {call.value for call in new if call.kind == "put" and call.start > since}
        read = {call.key for call in new if call.kind == "get" and call.result in written}
        return read == set(POPULAR)

    wait_until(each_is_written_and_read, 30, "new values to be read", interval=0.1)


def test_lent_keys_are_never_stale_when_a_borrower_freezes_and_a_lender_dies():
    with (
        ClusterForLoad(3, epsilon=0, lease_ttl=2) as cluster,
        Load(cluster, 200, seed=0) as load,
        popular_keys(cluster, load) as lending,
        redis_callers(cluster, load, seed=0),
    ):
        borrower = node_with("borrowed", lending)
        wait_for_new_values_to_be_read(load.history)
        finish(with_recovery(faults.freeze_node(cluster, borrower), cluster, load))

        node_with("borrowed", lending)
        cluster.kill(node_with("lent", lending))
        wait_for_new_values_to_be_read(load.history)
    verdict = judge(load.history)
    assert not verdict.objection, "\n".join([verdict.objection, *map(str, verdict.violations[:3])])
