"""`demo`: a short tour. Every figure is measured on a cluster started for it."""

import itertools
import logging
import statistics
import time
import timeit
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from rjcache import CacheError, Client, Unavailable
from rjcache._tools.cli.options import TIMEOUT, Json
from rjcache._tools.cli.output import print_json, tell
from rjcache.testing import LocalCluster

_NODES = 4
_MAX_ITEMS = 600
_LEASE_TTL = 2.0
_KEYS = 1200
_SKEWED_KEYS = 600
_ITEMS_PER_MARK = 15
_REJOIN_PATIENCE = 30.0
_HOT_KEY = "front-page"
_HOT_READS = 1200
_READS_A_LOOK = 100
_LENDING_PATIENCE = 10.0
_NEAR_KEY = "settings"
_NEAR_READS = 300
# Few enough for the two nodes that are left at the end.
_REPLICATED_KEYS = 400
_COUNTER = "visits"
_VISITS = 100

Figures = dict[str, object]


def demo(as_json: Json = False) -> None:
    """Take a short tour, on a local cluster of its own."""
    start = time.monotonic()
    # The client warns of the crash, which the tour causes and describes itself.
    logging.getLogger("rjcache").setLevel(logging.ERROR)
    tell(f"Starting etcd, a coordinator and {_NODES} nodes with room for {_MAX_ITEMS} items each.")
    with (
        LocalCluster(_NODES, max_items=_MAX_ITEMS, lease_ttl=_LEASE_TTL) as cluster,
        Client(cluster.url, timeout=TIMEOUT) as client,
    ):
        tour = _Tour(cluster, client, quiet=as_json)
        report = {
            "spread": tour.spread(),
            "full": tour.overfill(),
            "hot": tour.lend(),
            "near": tour.keep_near(),
            "kill": tour.kill(),
            "replicas": tour.kill_with_replicas(),
        }
    seconds = time.monotonic() - start
    if as_json:
        print_json({**report, "seconds": round(seconds, 2)})
    else:
        print(f"\nDone in {seconds:.1f} s. For a cluster of your own, run `rjcache up`.")


class _Tour:
    def __init__(self, cluster: LocalCluster, client: Client, *, quiet: bool) -> None:
        self._cluster = cluster
        self._client = client
        self._quiet = quiet
        self._keys = [f"user:{number}" for number in range(_KEYS)]

    def spread(self) -> Figures:
        self._say("\n1. Keys spread evenly")
        self._client.put_many({key: _value_of(key) for key in self._keys})
        items = self._items()
        self._chart(f"Items on each node, after {_KEYS:,} puts:", items)
        return {"keys": _KEYS, "items": items}

    def overfill(self) -> Figures:
        client, target = self._client, self._cluster.node_ids[0]
        self._say("\n2. A full node is skipped")
        candidates = (f"hot:{number}" for number in itertools.count())
        aimed = (key for key in candidates if client.locate(key).home == target)
        keys = list(itertools.islice(aimed, _SKEWED_KEYS))
        for key in keys:
            client.put(key, _value_of(key))
        holders = _tally(client.locate(key).holder for key in keys)
        items = self._items()
        read_back = len(self._intact(keys))
        self._chart(f"{len(keys)} more keys, all with {target} as their home, went to:", holders)
        self._say(
            f"   {target} stopped at {items[target]} items, and the rest jumped on. "
            f"{read_back} of {len(keys)} read back."
        )
        client.delete_many(keys)
        return {
            "node": target,
            "keys": len(keys),
            "holders": holders,
            "items": items,
            "read_back": read_back,
        }

    def lend(self) -> Figures:
        client = self._client
        self._say("\n3. A hot key is lent")
        client.put(_HOT_KEY, "old")
        home, start = client.locate(_HOT_KEY).home, time.monotonic()
        before = self._serve_hot_key(_READS_A_LOOK)
        self._chart(f"Requests served during the first {_READS_A_LOOK} reads of one key:", before)
        while not all(node.lent or node.borrowed for node in client.status().nodes):
            if time.monotonic() - start > _LENDING_PATIENCE:
                raise CacheError(f"the hot key had not spread after {_LENDING_PATIENCE:g} s")
            self._read_hot_key(_READS_A_LOOK)
        seconds = time.monotonic() - start
        after = self._serve_hot_key(_HOT_READS)
        self._chart(
            f"After {seconds:.1f} s {home} had lent it out. The next {_HOT_READS:,} went to:", after
        )
        client.put(_HOT_KEY, "new")
        fresh = self._read_hot_key(_READS_A_LOOK).count("new")
        self._say(
            f"   A put recalled the copies: {fresh} of the next {_READS_A_LOOK} reads "
            "saw the new value."
        )
        client.delete(_HOT_KEY)
        return {
            "node": home,
            "requests_before": before,
            "seconds_until_lent": round(seconds, 2),
            "requests_after": after,
            "reads_after_put": _READS_A_LOOK,
            "fresh": fresh,
        }

    def keep_near(self) -> Figures:
        self._say("\n4. A near cache answers from the caller's memory")
        self._client.put(_NEAR_KEY, "old")
        with Client(self._cluster.url, timeout=TIMEOUT, near_cache="1MiB") as near:
            near.get(_NEAR_KEY)
            remote, local = _microseconds_to_read(self._client), _microseconds_to_read(near)
            near_hits = near.counters.near_hits
            self._say(
                f"   {near_hits} of {_NEAR_READS} reads needed no node. "
                f"The median took {local:.1f} µs, against {remote:.0f} µs without."
            )
            self._client.put(_NEAR_KEY, "new")
            after_put = near.get(_NEAR_KEY)
        self._say(f"   Another client put 'new', and the very next read saw {after_put!r}.")
        self._client.delete(_NEAR_KEY)
        return {
            "reads": _NEAR_READS,
            "near_hits": near_hits,
            "microseconds": round(local, 2),
            "microseconds_without": round(remote, 2),
            "read_after_put": after_put,
        }

    def kill(self) -> Figures:
        client, victim = self._client, self._cluster.node_ids[-1]
        self._say("\n5. A crash costs one node's share")
        held = self._items()[victim]
        self._cluster.kill(victim)
        killed_at = time.monotonic()
        survived = self._intact(self._keys)
        self._say(
            f"   kill -9 {victim}, which held {held} items. "
            f"{len(survived)} of {_KEYS:,} keys still hit ({len(survived) / _KEYS:.0%})."
        )
        lost = [key for key in self._keys if key not in survived]
        self._put_when_possible(lost[0])
        seconds = time.monotonic() - killed_at
        self._say(f"   Its keys could be put again after {seconds:.1f} s (lease {_LEASE_TTL:g} s).")
        for key in self._keys:
            if client.get(key) is None:
                self._put_when_possible(key)
        homes = _tally(client.locate(key).home for key in lost)
        hits_after = len(self._intact(self._keys))
        self._chart(f"As they were next requested, the {len(lost)} lost keys moved to:", homes)
        self._say(f"   {hits_after:,} of {_KEYS:,} keys hit again.")
        return {
            "node": victim,
            "held": held,
            "hits": len(survived),
            "seconds_until_writable": round(seconds, 2),
            "new_homes": homes,
            "hits_after": hits_after,
        }

    def kill_with_replicas(self) -> Figures:
        client, cluster, keys = self._client, self._cluster, self._keys[:_REPLICATED_KEYS]
        self._say("\n6. With replicas, a crash loses nothing")
        client.delete_many(self._keys[_REPLICATED_KEYS:])
        cluster._restart_coordinators(replicas=1)
        cluster.wait_stable()
        replicas = self._each_node("replica_items")
        self._chart(
            f"The coordinator restarted with --replicas 1. Replicas of {len(keys)} keys:", replicas
        )
        victim = client.locate(_COUNTER).home
        held = self._items()[victim]
        counted = max(client.incr(_COUNTER) for _ in range(_VISITS))
        cluster.kill(victim)
        killed_at = time.monotonic()
        hits, counter = len(self._intact(keys)), client.get(_COUNTER)
        self._say(
            f"   kill -9 {victim}, which held {held} items and had just counted to {counted}. "
            f"{hits} of {len(keys)} keys still hit, and the counter reads {counter}."
        )
        self._when_possible(lambda: client.touch(_COUNTER, None))
        seconds = time.monotonic() - killed_at
        counter_after, hits_after = client.incr(_COUNTER), len(self._intact(keys))
        self._say(
            f"   After {seconds:.1f} s its replicas had taken over. "
            f"The counter went on to {counter_after}, and {hits_after} of {len(keys)} keys hit."
        )
        return {
            "keys": len(keys),
            "replica_items": replicas,
            "node": victim,
            "held": held,
            "counted": counted,
            "hits": hits,
            "counter": counter,
            "seconds_until_writable": round(seconds, 2),
            "counter_after": counter_after,
            "hits_after": hits_after,
        }

    def _read_hot_key(self, times: int) -> list[object]:
        return [self._client.get(_HOT_KEY) for _ in range(times)]

    def _serve_hot_key(self, times: int) -> dict[str, int]:
        """Each node's requests meanwhile, by its own count."""
        before = self._each_node("requests")
        self._read_hot_key(times)
        return {id: count - before[id] for id, count in self._each_node("requests").items()}

    def _put_when_possible(self, key: str) -> None:
        self._when_possible(lambda: self._client.put(key, _value_of(key)))

    def _when_possible(self, write: Callable[[], object]) -> object:
        deadline = time.monotonic() + _REJOIN_PATIENCE
        while True:
            try:
                return write()
            except Unavailable:
                if time.monotonic() > deadline:
                    raise

    def _intact(self, keys: list[str]) -> set[str]:
        found = self._client.get_many(keys)
        return {key for key in keys if found.get(key) == _value_of(key)}

    def _items(self) -> dict[str, int]:
        return self._each_node("items")

    def _each_node(self, figure: str) -> dict[str, int]:
        nodes = self._client.status().nodes
        return dict(sorted((node.id, getattr(node, figure)) for node in nodes))

    def _chart(self, title: str, counts: Mapping[str, int]) -> None:
        self._say(f"   {title}")
        for node, count in counts.items():
            self._say(f"     {node} {count:>4} {'#' * round(count / _ITEMS_PER_MARK)}".rstrip())

    def _say(self, line: str) -> None:
        if not self._quiet:
            print(line, flush=True)


def _value_of(key: str) -> str:
    return f"the value of {key}"


def _microseconds_to_read(client: Client) -> float:
    seconds = timeit.repeat(lambda: client.get(_NEAR_KEY), repeat=_NEAR_READS, number=1)
    return statistics.median(seconds) * 1e6


def _tally(nodes: Iterable[str | None]) -> dict[str, int]:
    return dict(sorted(Counter(filter(None, nodes)).items()))
