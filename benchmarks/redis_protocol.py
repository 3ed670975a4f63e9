"""The Redis protocol under `redis-benchmark`: one node beside Redis, and three beside twemproxy."""

import contextlib
import csv
import statistics
import subprocess
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import redis

from benchmarks import servers
from benchmarks.figures import Effort, Figure, check
from rjcache import Client
from rjcache._net.addresses import split_address
from rjcache.testing import LocalCluster

_CONNECTIONS = 50
_KEYS = 10_000
_VALUE_SIZE = 100
_MOST_ROUNDS = 9
# By pipeline: the commands in a round, for each second that other parts' rounds last.
_PACE = {1: 500_000, 16: 3_000_000}
_COMMANDS = ("SET", "GET")

_Address = tuple[str, int]


class _Case(NamedTuple):
    pipeline: int
    at_least: float | None


def measure(effort: Effort) -> Iterator[Figure]:
    with servers.redis_servers(1) as rival, LocalCluster(1) as cluster:
        cases = [_Case(1, 0.8), _Case(16, 0.6)]
        yield from _compare("one node", cluster, "Redis", rival.addresses[0], cases, effort)
    with servers.twemproxy(3) as rival, LocalCluster(3) as cluster:
        cases = [_Case(1, 0.5), _Case(16, None)]
        yield from _compare("three nodes", cluster, "twemproxy", rival.addresses[0], cases, effort)


def _compare(
    name: str,
    cluster: LocalCluster,
    rival_name: str,
    rival: _Address,
    cases: Sequence[_Case],
    effort: Effort,
) -> Iterator[Figure]:
    ours = split_address(cluster.redis_url.removeprefix("redis://"))
    for address in (ours, rival):
        _fill(address)
    for pipeline, at_least in cases:
        requests = int(_PACE[pipeline] * effort.seconds_a_round)
        # In turns, so that a slow spell of the machine falls on both alike.
        rounds = [
            (_rates(ours, pipeline, requests), _rates(rival, pipeline, requests))
            for _ in range(min(effort.rounds, _MOST_ROUNDS))
        ]
        for command in _COMMANDS:
            work = f"{command}{f' -P {pipeline}' if pipeline > 1 else ''} on {name}"
            ratio = statistics.median(mine[command] / its[command] for mine, its in rounds)
            yield Figure(work, statistics.median(mine[command] for mine, _ in rounds), "a second")
            yield Figure(f"{work}, over {rival_name}", ratio, "x", at_least=at_least)
    # `redis-benchmark` stops at an error, but would count a nil as a read.
    with Client(cluster.url, timeout=10) as cache:
        check(sum(node.misses for node in cache.status().nodes), 0)


def _fill(address: _Address) -> None:
    """With the keys that `redis-benchmark` picks from. twemproxy lacks HELLO and CLIENT."""
    with contextlib.closing(redis.Redis(*address, protocol=2, driver_info=None)) as client:
        client.mset({f"key:{number:012d}": bytes(_VALUE_SIZE) for number in range(_KEYS)})


def _rates(address: _Address, pipeline: int, requests: int) -> dict[str, float]:
    options = {"h": address[0], "p": address[1], "t": ",".join(_COMMANDS), "n": requests}
    options |= {"c": _CONNECTIONS, "P": pipeline, "r": _KEYS, "d": _VALUE_SIZE}
    flags = [str(part) for name, value in options.items() for part in (f"-{name}", value)]
    done = subprocess.run(
        ["redis-benchmark", "--csv", *flags],
        capture_output=True,
        text=True,
        check=True,
        timeout=300,
    )
    return {row["test"]: float(row["rps"]) for row in csv.DictReader(done.stdout.splitlines())}
