"""Past each limit comes an error or a closed connection, and others are served meanwhile."""

import contextlib
import select
import socket
from concurrent.futures import ThreadPoolExecutor, as_completed

import pytest
import redis

from rjcache._core.limits import FRAMES_A_RUN, max_frame
from rjcache._net.addresses import split_address
from rjcache_node.redis.commands.planning import MAX_QUEUED
from rjcache_node.servers.limits import STALLED
from tests.daemons.security.secured import TOKEN
from tests.node.redis.nodes import FRONT, MIB
from tests.support import long, wait_until
from tests.support.resp import encode

pytestmark = pytest.mark.cluster

MAX_CONNECTIONS = 64
LARGE = bytes(2 * MIB)
MAX_FRAME = max_frame(len(LARGE))
SHARE = FRAMES_A_RUN * MAX_FRAME
# A sixth of the default --max-memory.
ROOM = 256 * MIB // 6
# A reply is copied a few times as it is put together, and freed memory is not given back at once.
BOUND = 96 * MIB


@pytest.fixture
def bystander(cluster, keep):
    caller = keep(cluster.caller())
    assert caller.ask("SET", "bystander", "served") == "OK"
    yield caller
    assert is_served(caller)


@pytest.fixture
def redis_py(plain):
    plain.wait_for("connections", 0)
    address = split_address(plain._redis_address(FRONT))
    with redis.Redis(*address, password=TOKEN, socket_timeout=30) as client:
        yield client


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


def test_a_command_that_is_too_long(plain, keep):
    caller, growth = keep(plain.caller()), plain.watch_memory()
    caller.offer(b"*99\r\n" + encode("SET", "held", LARGE).removeprefix(b"*3\r\n") * 30)
    assert "one connection may hold 16" in caller.rest()[-1]
    assert growth() < 2 * SHARE
    assert keep(plain.caller()).ask("EXISTS", "held") == 0


def test_redis_py_is_told_the_limit_of_a_transaction(plain, redis_py):
    growth, batch = plain.watch_memory(), redis_py.pipeline(transaction=True)
    for number in range(600):
        batch.set(f"held:{number}", bytes(100_000))
    with pytest.raises(redis.ResponseError, match="one connection may hold 16"):
        batch.execute()
    assert growth() < 2 * SHARE
    assert redis_py.keys("held:*") == []


def test_redis_py_is_told_where_a_pipeline_was_cut(plain, redis_py):
    batch, value = redis_py.pipeline(transaction=False), bytes(100_000)
    for number in range(600):
        batch.set("piped", value).get("piped").set("last", number)
    replies = batch.execute(raise_on_error=False)
    cut = next(at for at, reply in enumerate(replies) if isinstance(reply, Exception))
    assert replies[:cut] == ([True, value, True] * 600)[:cut]
    assert {str(reply) for reply in replies[cut:]} == {
        "one connection may hold 16 MiB of commands; no command was run from this one on"
    }
    plain.wait_for("connections", 0)
    assert int(redis_py.get("last")) == cut // 3 - 1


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

    def stall(caller):
        caller.offer(command[:-1])
        return caller.rest()

    with ThreadPoolExecutor(len(callers)) as pool:
        stalling = [pool.submit(stall, caller) for caller in callers]
        wait_until(lambda: cluster.metrics(FRONT)["buffer_waiters"], what="the room to fill")
        assert bystander.ask("ECHO", bytes(100_000)) == bytes(100_000)
        assert bystander.ask("ECHO", LARGE) == LARGE
        first = next(as_completed(stalling)).result()
        assert first == [f"ERR {STALLED}; no command was run from this one on"]
        assert growth() < BOUND
        for caller in callers:
            with contextlib.suppress(OSError):
                socket.socket.shutdown(caller.socket, socket.SHUT_RDWR)
    for caller in callers:
        caller.reset()
    cluster.wait_for("connections", 1)


@pytest.mark.parametrize(
    ("cluster", "kind"),
    [
        ("plain", "forwarded"),
        ("plain", "MGET"),
        ("mutual", "local"),
        long("plain", "local"),
        long("plain", "GETEX"),
        long("mutual", "forwarded"),
        long("mutual", "MGET"),
        long("mutual", "GETEX"),
    ],
    indirect=["cluster"],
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
    growth, before = cluster.watch_memory(), cluster.figure("cut_off_total")
    # Each asks for other values, or they would share one reply.
    for number in range(1, len(keys) + 1):
        assert bystander.ask("SET", keys[-1], bytes([number]) * len(LARGE)) == "OK"
        caller = keep(cluster.caller())
        caller.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
        caller.send(encode("MGET", *keys))
        assert caller.stream.readline() == b"*7\r\n"
        caller.stream.read(MIB)
    assert cluster.figure("cut_off_total") > before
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


def test_but_only_so_much_of_it_is_run(cluster, bystander, keep):
    caller, growth = keep(cluster.caller()), cluster.watch_memory()
    commands = encode("ECHO", bytes(999)) * 1000
    assert all(caller.offer(commands) for _ in range(120))
    assert growth() < BOUND
    replies = caller.rest()
    assert len(replies) == 120_000 and "one connection may hold" in replies[-1]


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
