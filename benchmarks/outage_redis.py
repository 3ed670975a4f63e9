"""How long reads of healthy keys wait on a shared Redis connection, while another node is down."""

import collections
import functools
import random
import select
import socket
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import hiredis

from benchmarks import outage
from benchmarks.figures import Effort, Figure, key, value
from rjcache import Client
from rjcache._net.addresses import split_address

_COMMANDS_A_SECOND = 200
_SET_SHARE = 0.1
_KEYS = 300
_VALUE = value(0)
# Seconds. A longer wait is a stall.
_PROMPT = 0.25
# Seconds that a node waits for another on a Redis caller's behalf.
_NODE_TIMEOUT = 2.0
_PATIENCE = 60


class _Get(NamedTuple):
    sent: float
    answered: float
    is_hit: bool


def measure(effort: Effort) -> Iterator[Figure]:
    killed, frozen = _healthy_gets(effort, freeze=False), _healthy_gets(effort, freeze=True)
    for fault, gets, limit in (
        ("killed", killed, _PROMPT),
        ("frozen", frozen, _NODE_TIMEOUT + _PROMPT),
    ):
        longest = max(each.answered - each.sent for each in gets)
        name = f"one Redis connection, a node {fault}: longest GET of a healthy key"
        yield Figure(name, longest, "s", at_most=limit)
    name = f"one Redis connection, a node frozen: times that such GETs waited over {_PROMPT} s"
    yield Figure(name, _stalls(frozen), "", at_most=1)
    missed = sum(not each.is_hit for each in killed + frozen)
    yield Figure("one Redis connection: GETs of healthy keys that missed", missed, "", at_most=0)


def _healthy_gets(effort: Effort, *, freeze: bool) -> list[_Get]:
    with outage.new_cluster(effort) as cluster, Client(cluster.url, timeout=10) as cache:
        keys, victim = list(map(key, range(_KEYS))), outage.victim_of(cluster)
        cache.put_many(dict.fromkeys(keys, _VALUE))
        is_healthy = {name: cache.locate(name).home != victim for name in keys}
        address = split_address(cluster.redis_url.removeprefix("redis://"))
        with socket.create_connection(address, _PATIENCE) as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            load = functools.partial(_send_steadily, connection, is_healthy)
            fault = cluster.freeze if freeze else cluster.kill
            return outage.run(cluster, fault, [load], effort)[1]


def _send_steadily(
    connection: socket.socket, is_healthy: Mapping[str, bool], over: threading.Event
) -> list[_Get]:
    """Never waits for a reply before the next command, like many callers on one connection."""
    rng, keys, replies = random.Random(0), list(is_healthy), hiredis.Reader()
    # For each command: when it was sent, and whether it is a GET of a healthy key.
    unanswered = collections.deque[tuple[float, bool]]()
    gets, due = [], time.monotonic()
    while (is_sending := not over.is_set()) or unanswered:
        if is_sending and time.monotonic() >= due:
            name, is_set = rng.choice(keys), rng.random() < _SET_SHARE
            unanswered.append((time.monotonic(), is_healthy[name] and not is_set))
            command: Any = ("SET", name, _VALUE) if is_set else ("GET", name)
            connection.sendall(hiredis.pack_command(command))
            due += 1 / _COMMANDS_A_SECOND
        if (
            is_sending
            and not select.select([connection], [], [], max(due - time.monotonic(), 0))[0]
        ):
            continue
        if not (received := connection.recv(2**16)):
            raise ConnectionError("the node closed the connection")
        replies.feed(received)
        while (reply := replies.gets()) is not False:
            sent, counts = unanswered.popleft()
            if counts:
                gets.append(_Get(sent, time.monotonic(), reply == _VALUE))
    return gets


def _stalls(gets: Sequence[_Get]) -> int:
    """Spells in which some GET was overdue. The many that wait out one timeout are one spell."""
    spells, until = 0, 0.0
    for each in gets:
        if (overdue := each.sent + _PROMPT) < each.answered:
            spells += overdue > until
            until = each.answered
    return spells
