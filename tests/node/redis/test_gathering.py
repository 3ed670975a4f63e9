"""Values that a node gathers for its callers keep within its budget, however they are asked for."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.node.redis.nodes import FRONT, MIB, RedisCluster
from tests.support import long, wait_until
from tests.support.clusters import PATIENCE
from tests.support.resp import encode

pytestmark = pytest.mark.cluster

# Each test's callers ask for 150 MB or more. The budget is 11 MiB.
BOUND = 72 * MIB
FAR, FROZEN = "node-1", "node-2"


@pytest.fixture
def cluster():
    """One for each test, as a node uses freed memory again and would not show the growth."""
    with RedisCluster(3, max_memory="64MiB") as cluster:
        yield cluster
        cluster.assert_no_failure_was_logged()


def stored(cluster, home, count, size):
    keys = cluster.keys_at(home, count, f"of {size}")
    with cluster.caller() as caller:
        assert caller.ask_all([["SET", key, bytes(size)] for key in keys]) == ["OK"] * count
    return keys


def send_all(callers, commands):
    for caller in callers:
        caller.send(b"".join(encode(*command) for command in commands))


def wait_for_commands(cluster, count):
    """Returns how many the node has then taken."""

    def taken_once_enough():
        taken = cluster.figure("commands_total")
        return taken >= count and taken

    return wait_until(taken_once_enough, PATIENCE, interval=0.001)


def all_receive(callers, replies):
    with ThreadPoolExecutor(len(callers)) as pool:
        return all(pool.map(lambda caller: [caller.receive() for _ in replies] == replies, callers))


@pytest.mark.parametrize(
    ("kind", "home", "count", "size"),
    [
        ("MGET", FRONT, 128, 8000),
        ("GET", FRONT, 1, MIB),
        long("MGET", FRONT, 1, MIB),
        long("MGET", FAR, 128, 8000),
        long("GET", FAR, 128, 8000),
    ],
)
def test_values_that_wait_for_a_frozen_node(cluster, keep, kind, home, count, size):
    keys, (late,) = stored(cluster, home, count, size), cluster.keys_at(FROZEN, 1)
    is_mget, values = kind == "MGET", [bytes(size)] * count
    reads = [["MGET", *keys]] if is_mget else [["GET", key] for key in keys]
    callers, growth = [keep(cluster.caller()) for _ in range(150)], cluster.watch_memory()
    taken = cluster.figure("commands_total")
    cluster.freeze(FROZEN)
    for sent, caller in enumerate(callers, 1):
        # One by one, or the home would leave most of them to gets, which callers share.
        send_all([caller], [["GET", late], *reads])
        wait_for_commands(cluster, taken + sent * (1 + len(reads)))
    cluster.thaw(FROZEN)
    assert all_receive(callers, [None, values] if is_mget else [None, *values])
    assert growth() < BOUND


@pytest.mark.parametrize(
    ("before", "reply"),
    [(["STRLEN"], 200_000), long(["GETRANGE", 1, 20_000], bytes(20_000))],
    ids=["a small reply", "a large reply"],
)
def test_values_that_follow_another_command_on_their_keys(cluster, keep, before, reply):
    keys = stored(cluster, FAR, 20, 200_000)
    callers, growth = [keep(cluster.caller()) for _ in range(50)], cluster.watch_memory()
    send_all(callers, [*([before[0], key, *before[1:]] for key in keys), ["MGET", *keys]])
    assert all_receive(callers, [*[reply] * len(keys), [bytes(200_000)] * len(keys)])
    assert growth() < BOUND


VALUE = bytes(16_000)


def growth_from_a_crowd(cluster, keep, commands, expected):
    """All send these commands while a home is frozen, and must then get these replies."""
    callers, growth = [keep(cluster.caller()) for _ in range(100)], cluster.watch_memory()
    taken = cluster.figure("commands_total")
    cluster.freeze(FROZEN)
    # One look at the metrics for each, since the first caller's commands time out in two seconds.
    for caller in callers:
        send_all([caller], commands)
        taken = wait_for_commands(cluster, taken + 1)
    cluster.thaw(FROZEN)
    assert all_receive(callers, expected)
    return growth()


def on_each(*commands):
    return lambda keys: [[name, key, *rest] for key in keys for name, *rest in commands]


def in_a_transaction(keys):
    return [["MULTI"], *(["GET", key] for key in keys), ["EXEC"]]


def by_a_script(keys):
    return [["EVAL", "return redis.call('GET', KEYS[1])", 1, key] for key in keys]


def in_an_mget_after_ttls(keys):
    return [*(["TTL", key] for key in keys), ["MGET", *keys]]


@pytest.mark.parametrize(
    "commands_for",
    [
        pytest.param(on_each(["GET"], ["EXPIRE", 1000]), id="GET and EXPIRE"),
        long(on_each(["TTL"], ["GET"]), id="TTL and GET"),
        long(on_each(["GETRANGE", 0, -1]), id="GETRANGE"),
        long(on_each(["GETEX", "EX", 1000]), id="GETEX"),
        long(on_each(["SET", "new", "NX", "get"]), id="SET with GET"),
        long(in_a_transaction),
        long(by_a_script),
        long(in_an_mget_after_ttls),
    ],
)
def test_values_that_cannot_be_dropped_and_read_again(cluster, keep, commands_for):
    keys, (late,) = stored(cluster, FAR, 125, len(VALUE)), cluster.keys_at(FROZEN, 1)
    commands = [["GET", late], *commands_for(keys)]
    expected = keep(cluster.caller()).ask_all(commands)
    assert (expected[-1] if isinstance(expected[-1], list) else expected).count(VALUE) == len(keys)
    assert growth_from_a_crowd(cluster, keep, commands, expected) < BOUND


def mget_in_a_transaction(keys, late):
    return [["MULTI"], ["MGET", *keys, late], ["EXEC"]]


def two_passes_in_a_transaction(keys, late):
    first, second = on_each(["EXPIRE", 1000]), on_each(["GET"])
    return [["MULTI"], *first(keys), ["GET", late], *second(keys), ["EXEC"]]


def mget_and_expire_in_a_transaction(keys, late):
    return [["MULTI"], ["MGET", *keys, late], *on_each(["EXPIRE", 1000])(keys), ["EXEC"]]


def two_passes(keys, late):
    first, second = on_each(["GETEX", "EX", 1000]), on_each(["GETRANGE", 0, 15_999])
    return [*first(keys), ["GET", late], *second(keys)]


@pytest.mark.parametrize(
    ("commands_for", "home", "count", "size"),
    [
        (mget_in_a_transaction, FAR, 125, 16_000),
        long(mget_in_a_transaction, FRONT, 250, 8000),
        long(mget_in_a_transaction, FAR, 20, 100_000),
        long(mget_in_a_transaction, FAR, 3, MIB),
        long(two_passes_in_a_transaction, FAR, 125, 16_000),
        long(mget_and_expire_in_a_transaction, FRONT, 2, 2 * MIB),
        long(mget_and_expire_in_a_transaction, FAR, 2, 2 * MIB),
        long(two_passes, FAR, 125, 17_000),
    ],
)
def test_replies_that_wait_behind_later_runs(cluster, keep, commands_for, home, count, size):
    commands = commands_for(stored(cluster, home, count, size), *cluster.keys_at(FROZEN, 1))
    expected = keep(cluster.caller()).ask_all(commands)
    assert growth_from_a_crowd(cluster, keep, commands, expected) < BOUND


@pytest.mark.long
@pytest.mark.parametrize("commands_for", [mget_in_a_transaction, two_passes_in_a_transaction])
def test_transactions_beside_one_whose_replies_are_not_read(cluster, keep, commands_for):
    commands = commands_for(stored(cluster, FAR, 1500, len(VALUE)), "absent")
    small, (large,) = stored(cluster, FAR, 150, 1000), stored(cluster, FAR, 1, 100_000)
    reader, idler = keep(cluster.caller()), keep(cluster.caller())
    expected = reader.ask_all(commands)
    send_all([idler], commands)
    # The first value comes once all have been gathered.
    wait_until(lambda: VALUE[:100] in idler.socket.recv(2**16, socket.MSG_PEEK), PATIENCE)
    assert reader.ask_all([["MULTI"], ["MGET", *small], ["EXEC"]])[-1] == [[bytes(1000)] * 150]
    touching = [["MULTI"], ["GET", large], ["EXPIRE", large, 1000], ["EXEC"]]
    assert reader.ask_all(touching)[-1] == [bytes(100_000), 1]
    # Those two did not wait for the idler's room. The next must.
    assert cluster.figure("cut_off_total") == 0
    assert reader.ask_all(commands) == expected
    assert cluster.figure("cut_off_total") == 1


@pytest.mark.long
def test_the_limit_on_a_transaction_s_replies_outlasts_its_caller(cluster, keep):
    mget = ["MGET", *stored(cluster, FAR, 20, MIB)]
    cluster.wait_for("connections", 0)
    caller, growth = keep(cluster.caller()), cluster.watch_memory()
    taken = cluster.figure("commands_total")
    cluster.freeze(FAR)
    send_all([caller], [["MULTI"], *[mget] * 20, ["EXEC"]])
    wait_for_commands(cluster, taken + 22)
    caller.reset()
    cluster.thaw(FAR)
    cluster.wait_for("connections", 0)
    assert growth() < 2 * 72 * MIB


@pytest.mark.long
def test_the_limit_on_a_reply_is_for_the_values_of_all_homes(cluster, keep):
    (near,), (far,) = (stored(cluster, home, 1, MIB) for home in (FRONT, FAR))
    commands = [["STRLEN", far], ["MGET", *[far, near] * 60]]
    assert keep(cluster.caller()).ask_all(commands)[1].endswith("ask for less")


@pytest.mark.long
def test_an_mget_is_no_older_than_one_before_it_that_was_read_again(cluster, keep):
    (large,), (late,) = stored(cluster, FRONT, 1, 5 * MIB), cluster.keys_at(FROZEN, 1)
    (key,), reader, writer = (
        cluster.keys_at(FRONT, 1),
        keep(cluster.caller()),
        keep(cluster.caller()),
    )
    writer.ask("SET", key, 1)
    taken = cluster.figure("commands_total")
    cluster.freeze(FROZEN)
    send_all([reader], [["GET", late], ["MGET", key, large], ["MGET", key, key]])
    wait_for_commands(cluster, taken + 3)
    writer.ask("SET", key, 2)
    cluster.thaw(FROZEN)
    _, first, second = (reader.receive() for _ in range(3))
    assert first[0] <= second[0]
