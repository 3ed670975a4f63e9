"""Past each limit comes an error or a closed connection, and others are served meanwhile."""

import contextlib
import select
import socket

import pytest

from rjcache._core.limits import max_frame
from rjcache._net.addresses import split_address
from rjcache_node.redis.commands.table import MAX_QUEUED
from rjcache_node.redis.room import CROWDED
from rjcache_node.servers.limits import FRAMES_BUFFERED
from tests.node.redis.nodes import FRONT, MIB
from tests.support import wait_until
from tests.support.resp import encode

pytestmark = pytest.mark.cluster

MAX_CONNECTIONS = 64
LARGE = bytes(2 * MIB)
MAX_FRAME = max_frame(len(LARGE))
ROOM = FRAMES_BUFFERED * MAX_FRAME
SHARE = ROOM // 2
# A reply is copied a few times as it is put together, and freed memory is not given back at once.
BOUND = 3 * ROOM


@pytest.fixture
def bystander(cluster, keep):
    caller = keep(cluster.caller())
    assert caller.ask("SET", "bystander", "served") == "OK"
    yield caller
    assert is_served(caller)


def is_served(caller):
    return caller.ask("GET", "bystander") == b"served"


def large_keys(cluster, caller, home, count):
    keys = cluster.keys_at(home, count, "large")
    assert [caller.ask("SET", key, LARGE) for key in keys] == ["OK"] * count
    return keys


def wait_for_replies(callers):
    """Until each has something to read."""
    sockets = [caller.socket for caller in callers]
    wait_until(lambda: len(select.select(sockets, [], [], 0)[0]) == len(sockets), 30, "replies")


@pytest.mark.parametrize("cluster", ["plain"], indirect=True)
def test_connections(cluster, bystander, keep):
    admitted = [keep(cluster.caller()) for _ in range(MAX_CONNECTIONS - 1)]
    with cluster.stranger() as late:
        assert late.rest() == ["ERR max number of clients reached"]
    admitted[0].close()
    cluster.wait_for("connections", MAX_CONNECTIONS - 1)
    assert is_served(keep(cluster.caller()))


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        (b"*262145\r\n", "the limit is 262,144"),
        (b"*3\r\n$%d\r\n" % (MAX_FRAME + 1), "--max-value"),
        (b"a" * 2**16, "too big inline request"),
    ],
    ids=["arguments", "argument", "line"],
)
def test_a_large_command_is_refused_before_it_has_come(cluster, bystander, keep, start, cause):
    caller, before = keep(cluster.caller()), cluster.figure("cut_off_total")
    caller.send(encode("PING") + start)
    pong, refusal = caller.rest()
    assert pong == "PONG" and cause in refusal
    assert cluster.figure("cut_off_total") == before + 1


def test_a_value_just_over_the_limit_leaves_the_connection_open(cluster, bystander):
    for home in cluster.node_ids:
        (key,) = large_keys(cluster, bystander, home, 1)
        assert "--max-value" in bystander.ask("SET", key, LARGE + b"!")
        assert bystander.ask("GET", key) is None


@pytest.mark.parametrize("start", [b"*99\r\n", encode("MULTI")], ids=["command", "transaction"])
def test_what_one_connection_holds(plain, keep, start):
    caller, growth = keep(plain.caller()), plain.watch_memory()
    part = encode("SET", "held", LARGE)
    caller.offer(start + (part if b"MULTI" in start else part.removeprefix(b"*3\r\n")) * 30)
    assert "one connection may hold 16" in caller.rest()[-1]
    assert growth() < ROOM
    assert keep(plain.caller()).ask("EXISTS", "held") == 0


def test_queued_commands(plain, keep):
    caller = keep(plain.caller())
    caller.send(b"MULTI\r\nSET queued 1\r\n" + b"PING\r\n" * MAX_QUEUED + b"EXEC\r\nQUIT\r\n")
    *_, queued, refusal, aborted, _ = caller.rest()
    assert queued == "QUEUED" and f"{MAX_QUEUED:,} commands" in refusal
    assert aborted.startswith("EXECABORT")
    assert keep(plain.caller()).ask("EXISTS", "queued") == 0


def test_half_sent_commands_share_the_room(cluster, bystander, keep):
    callers, growth = [keep(cluster.caller()) for _ in range(40)], cluster.watch_memory()
    command = encode("ECHO", bytes(MAX_FRAME))
    for caller in callers:
        caller.offer(command[:-1])
    assert callers[-1].rest() == [f"ERR {CROWDED}; no command was run from this one on"]
    assert is_served(bystander)
    assert growth() < BOUND
    for caller in callers:
        caller.close()
    cluster.wait_for("connections", 1)
    assert bystander.ask("ECHO", LARGE) == LARGE


@pytest.mark.parametrize(
    "kind", ["local", "forwarded", "MGET", pytest.param("GETEX", marks=pytest.mark.long)]
)
def test_callers_that_never_read(cluster, bystander, keep, kind):
    keys = large_keys(cluster, bystander, FRONT if kind == "local" else "node-1", 6)
    asking = {"MGET": [["MGET", *keys]], "GETEX": [["GETEX", key, "PERSIST"] for key in keys]}
    commands = b"".join(encode(*each) for each in asking.get(kind, [["GET", key] for key in keys]))
    callers, growth = [keep(cluster.caller()) for _ in range(30)], cluster.watch_memory()
    for caller in callers:
        caller.send(commands * 3)
    wait_for_replies(callers)
    assert is_served(bystander)
    assert growth() < BOUND
    for caller in callers:
        caller.reset()
    cluster.wait_for("connections", 1)
    wait_until(lambda: bystander.ask("GET", keys[0]) == LARGE, what="room for a large reply")


def test_callers_that_stop_in_the_middle_of_a_reply(cluster, bystander, keep):
    keys = large_keys(cluster, bystander, FRONT, 7)
    growth, lines = cluster.watch_memory(), []
    for _ in range(16):
        caller = keep(cluster.caller())
        caller.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
        caller.send(encode("MGET", *keys))
        lines.append(caller.stream.readline())
        if lines[-1] == b"*7\r\n":
            caller.stream.read(5 * MIB)
    assert lines[0] == b"*7\r\n" and CROWDED.encode() in lines[-1]
    assert growth() < BOUND


def test_a_reply_that_is_too_large_is_an_error(cluster, bystander):
    keys = [key for home in cluster.node_ids for key in large_keys(cluster, bystander, home, 1)]
    growth = cluster.watch_memory()
    assert "ask for less" in bystander.ask("MGET", *keys * 500)
    assert growth() < BOUND
    assert bystander.ask("MGET", *keys) == [LARGE] * 2


@pytest.mark.long
def test_keys_of_a_large_database(plain, keep):
    caller = keep(plain.caller())
    caller.ask("SELECT", 9)
    for batch in range(5):
        pairs = [(b"%d:%04000d" % (batch, number), b"") for number in range(1000)]
        assert caller.ask("MSET", *(word for pair in pairs for word in pair)) == "OK"
    growth = plain.watch_memory()
    assert "ask for less" in caller.ask("KEYS", "*")
    assert len(caller.ask("KEYS", "1:*")) == 1000
    slow = [keep(plain.caller()) for _ in range(12)]
    for each in slow:
        each.ask("SELECT", 9)
        each.send(encode("KEYS", "[12]:*") * 2)
    wait_for_replies(slow)
    assert caller.ask("PING") == "PONG"
    assert growth() < BOUND
    caller.ask("FLUSHDB")


def test_a_pipeline_may_be_written_whole_before_any_of_it_is_read(cluster, bystander):
    values = [b"%0999d" % number for number in range(14_000)]
    assert bystander.ask_all([["ECHO", value] for value in values]) == values


def test_but_not_one_without_end(cluster, bystander, keep):
    caller, growth = keep(cluster.caller()), cluster.watch_memory()
    commands = encode("ECHO", bytes(999)) * 1000
    assert not all(caller.offer(commands) for _ in range(200))
    assert growth() < BOUND


def test_idle_connections_take_no_room(cluster, bystander, keep):
    (key,) = cluster.keys_at("node-1", 1, "transaction")
    for _ in range(ROOM // (400 * 30_000) + 2):
        commands = [["MULTI"], *[["SET", key, bytes(30_000)]] * 400, ["EXEC"]]
        assert keep(cluster.caller()).ask_all(commands)[-1] == ["OK"] * 400
    assert bystander.ask("ECHO", LARGE) == LARGE


@pytest.mark.long
def test_callers_that_stall_are_dropped_and_idle_ones_are_not(plain, mutual, keep):
    cases = []
    for cluster in (plain, mutual):
        cluster.wait_for("connections", 0)
        idle, in_multi, halfway, unread, half_read = (keep(cluster.caller()) for _ in range(5))
        (key,) = large_keys(cluster, idle, FRONT, 1)
        assert idle.ask("GET", key) == LARGE
        assert in_multi.ask_all([["MULTI"], ["PING"]]) == ["OK", "QUEUED"]
        halfway.send(encode("GET", key)[:-1])
        unread.send(encode("GET", key) * 20)
        half_read.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
        half_read.send(encode("MGET", *[key] * 7))
        half_read.stream.read(5 * MIB)
        cases.append((cluster, idle, in_multi, halfway, keep(cluster.stranger())))
    handshake = keep(socket.create_connection(split_address(mutual._redis_address(FRONT)), 30))

    for cluster, idle, in_multi, halfway, silent in cases:
        assert silent.rest() == ["NOAUTH the token did not come in time"]
        assert halfway.rest() == ["ERR the caller took too long to send a command"]
        cluster.wait_for("connections", 2)
        assert (idle.ask("PING"), in_multi.ask("EXEC")) == ("PONG", ["PONG"])
    with contextlib.suppress(ConnectionResetError):
        assert handshake.recv(1) == b""
