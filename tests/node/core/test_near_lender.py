"""A home's records of near caches, through the requests that clients make."""

import tracemalloc

import pytest

from rjcache._core.routing import plain_messages
from tests.support.near_home import Home
from tests.support.stores import needs_compiled

KEY, OTHER = b"\0key", b"\0other"
STATED_SHARE = 1 / 16


@pytest.fixture
def home():
    home = Home()
    home.put(KEY, OTHER)
    home.join(1)
    assert all(home.read(1, KEY).ttls)
    return home


def test_a_write_waits_for_the_acknowledgement_and_meanwhile_nobody_is_granted_the_key(home):
    home.join(2)
    assert home.put(KEY) is None
    assert [bool(ttl) for ttl in home.read(2, KEY, OTHER).ttls] == [False, True]
    assert home.read(1).recalls.keys == [KEY]
    assert home.put(KEY) is None
    assert not home.read(1).HasField("recalls")
    assert home.put(KEY).stored


def test_renewals_do_not_prolong_the_wait_and_each_carries_the_recall(home):
    assert home.put(KEY) is None
    for _ in range(2):
        home.runtime.time += 0.25
        assert home.ask(home.get_message(client=1)).recalls.keys == [KEY]
    assert home.put(KEY).stored


def test_a_lease_ends_with_the_fence(home):
    home.node.state.fence.open_until = home.runtime.time + 0.125
    assert home.read(1, KEY).lease == 0.125


def test_a_queue_that_grows_long_becomes_a_prefix():
    home, keys = Home(2**22), [b"\0queued:%d" % number for number in range(500)]
    home.put(*keys)
    home.join(1)
    assert all(home.read(1, *keys).ttls)
    home.runtime.time += 1
    assert home.put(*keys).stored
    recalls = home.read(1).recalls
    assert len(recalls.keys) < 250
    assert all(key in recalls.keys or key.startswith(tuple(recalls.prefixes)) for key in keys)
    assert not OTHER.startswith(tuple(recalls.prefixes))


def test_a_client_beyond_the_limit_gets_values_but_no_lease_until_another_has_gone_idle():
    home = Home(2**20)
    home.put(KEY)
    replies = [home.read(client, KEY) for client in range(1, 11)]
    assert [reply.values for reply in replies] == [[b"value"]] * 10
    assert [bool(reply.lease) for reply in replies] == [True] * 8 + [False] * 2
    assert replies[-1].ttls == [0]
    home.runtime.time += 3
    assert home.read(10, KEY).lease
    assert home.read(1).recalls.prefixes == [b""]


@needs_compiled
def test_requests_that_contradict_no_copy_stay_on_the_compiled_path(home):
    answer = home.node.fast_path.answer
    assert answer(home.put_message(OTHER)) == plain_messages.STORED
    assert answer(home.get_message(KEY, OTHER, b"\0absent"))
    granted = plain_messages.read_granted(answer(home.get_message(KEY, client=1)))
    assert granted == ((b"value", 0), 0.5, float("inf"))
    assert answer(home.put_message(KEY)) is None


@pytest.mark.long
@pytest.mark.timeout(600)
@pytest.mark.parametrize("distinct", [10_000, 200_000], ids=["the same keys", "different keys"])
def test_1000_clients_with_10000_copies_each_stay_within_the_stated_share(distinct):
    max_memory, batch = 2**28, 1000
    home, keys = Home(max_memory), [b"\0key:%d" % number for number in range(distinct)]
    batches = [keys[at : at + batch] for at in range(0, distinct, batch)]
    for each in batches:
        home.put(*each)
    granted = 0
    tracemalloc.start()
    try:
        for client in range(1, 1001):
            home.join(client)
            for number in range(10 * client, 10 * client + 10):
                granted += sum(map(bool, home.read(client, *batches[number % len(batches)]).ttls))
        taken = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    print(f"{granted:,} copies granted, for {taken / max_memory:.2%} of max_memory")
    assert taken <= home.node.near.used_bytes <= max_memory * STATED_SHARE
    if distinct == 10_000:
        assert granted == 1000 * 10_000
