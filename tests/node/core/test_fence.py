from rjcache._core.leases import trusted_until
from rjcache_node.core.state.fence import Fence


def open_fence(until):
    fence = Fence()
    fence.lease_holds(until, now=0)
    fence.start_afresh(now=0)
    return fence


def test_a_lease_is_trusted_from_the_asking_less_a_margin():
    fence = open_fence(trusted_until(sent=100, duration=10))
    assert (fence.is_open(108.9), fence.is_open(109)) == (True, False)


def test_vouches_keep_an_open_fence_open_without_a_lease():
    fence = open_fence(until=5)
    fence.vouched(until=9, now=4)
    fence.lease_lost(now=6)
    assert (fence.is_open(8), fence.is_open(9)) == (True, False)


def test_a_closed_fence_needs_both_a_lease_and_vouches():
    fence = open_fence(until=5)
    fence.vouched(until=20, now=6)
    assert not fence.is_open(6)
    fence.lease_holds(until=20, now=7)
    assert not fence.is_open(7)
    fence.vouched(until=20, now=8)
    assert fence.is_open(8)
