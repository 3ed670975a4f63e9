"""A large collection lives for just as long as its stub, and is charged to the store."""

import random
import sys

import pytest

from rjcache._core.stores import StoreKind
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.commands import runs
from rjcache_node.core.keys import commands
from rjcache_node.core.keys.home import Found, Item
from rjcache_node.core.store.entry import is_stub
from tests.support import nodes
from tests.support.nodes import StillRuntime, serving_node
from tests.support.stores import BOTH_STORES, needs_compiled, scan, tidy

MAX_MEMORY = 2**17


class Home:
    def __init__(self, store, max_memory=MAX_MEMORY):
        self.clock = StillRuntime()
        self.node = serving_node(self.clock, max_memory=max_memory, store=StoreKind(store))
        self.entries = self.node.entries

    def ask(self, *words):
        """By the fast path, if there is one."""
        words, now = [str(word).encode() for word in words], self.clock.time
        key, encoded = b"\0" + words[1], runs.encode(runs.ALONE, [words])
        if (reply := self.node.fast_runs.answer(key, encoded, True, now)) is not None:
            return reply
        entry = self.entries.find(key, 0, now)
        found = entry and Found(entry, entry.kind, entry.payload)
        item = Item(key, pb.Write(value=encoded), found, now)
        return commands.answer_run(self.node.home, item, may_write=True).value

    def check(self):
        store, large = self.entries.store, self.entries.large.by_key
        charges = {key: size for key, _, _, size, kind in scan(store) if is_stub(kind)}
        assert charges.keys() == large.keys()
        assert all(large[key].memory() < size for key, size in charges.items())
        assert sum(charges.values()) <= store.used_bytes <= store.max_memory


@pytest.mark.parametrize("store", BOTH_STORES)
def test_however_a_stub_goes_its_collection_goes_too(store):
    rng, home, most_at_once = random.Random(1), Home(store), 0
    for _ in range(1500):
        key, members = rng.randrange(60), [rng.randrange(500) for _ in range(rng.choice([1, 150]))]
        command = rng.choice(
            [["SADD", key, *members]] * 8
            + [["SPOP", key, 130], ["SET", key, "x" * 3000], ["DEL", key], ["EXPIRE", key, 20]]
        )
        reply = home.ask(*command)
        if command[0] == "SADD" and reply.startswith(b":"):
            assert home.ask("SISMEMBER", key, members[0]) == b":1\r\n"
        home.clock.time += 0.1
        if rng.random() < 0.05:
            tidy(home.entries.store, home.clock.time)
        home.check()
        most_at_once = max(most_at_once, len(home.entries.large.by_key))
    assert home.entries.store.evictions and home.entries.store.expiries and most_at_once > 10
    home.entries.clear(b"")
    assert (home.entries.large.by_key, home.entries.store.used_bytes) == ({}, 0)


@pytest.mark.parametrize("store", BOTH_STORES)
def test_a_collection_may_take_half_of_the_memory(store, monkeypatch):
    monkeypatch.setattr(nodes, "MAX_VALUE", 2**20)
    home, count = Home(store), 0
    while (reply := home.ask("RPUSH", "key", "x" * 100)).startswith(b":"):
        count += 1
    assert b"limit of 64 KiB" in reply and b"--max-memory" in reply
    assert home.ask("LLEN", "key") == b":%d\r\n" % count
    home.check()


@needs_compiled
def test_the_fast_path_keeps_no_hold_on_what_it_last_worked_on():
    home = Home("packed")
    home.ask("SADD", "key", *range(200))
    collection = home.entries.large.by_key[b"\0key"]
    home.entries.store.remove(b"\0key")
    # The name here, and the argument.
    references = sys.getrefcount(collection)
    assert references == 2


def test_what_large_collections_free_is_given_back_in_steps():
    home, calls = Home("cachetools", 2**25), []
    home.entries.large.on_freed = lambda: calls.append(len(home.entries.large.by_key))
    for key in range(1000):
        home.ask("RPUSH", key, *["x" * 20] * 200)
    for key in range(1000):
        home.ask("LSET", key, 0, "y")
    assert calls == []
    for key in range(1000):
        home.ask("DEL", key)
    assert 4 <= len(calls) <= 6


def test_pages_are_moved_once_others_are_freed_and_keep_their_bytes():
    home = Home("cachetools", 2**25)
    large = home.entries.large
    for key in range(1000):
        home.ask("RPUSH", key, *range(key, key + 800))
    assert not large.compact()
    for key in range(400):
        home.ask("DEL", key)
    before = {key: each.tree.pages(0, 800) for key, each in large.by_key.items()}
    assert 1 < sum(1 for _ in iter(large.compact, False)) < 10
    for key, pages in before.items():
        moved = large.by_key[key].tree.pages(0, 800)
        assert moved == pages
        assert not any(new is old for new, old in zip(moved, pages, strict=True))
