"""A wave gives back all the room that it reserves, and a lack of that room changes no reply."""

import asyncio
import random

import pytest

from tests.fuzz.redis_pipeline import compare
from tests.support.redis_node import Peer, lone_server
from tests.support.resp import encode

KEYS = [f"key:{number}" for number in range(80)]


def commands_on(rng, key):
    return rng.choice(
        [
            [["GET", key], ["EXPIRE", key, 100]],
            [["SET", key, rng.randrange(100), "GET"]],
            [["GET", key], ["DEL", key, rng.choice(KEYS)]],
            [["APPEND", key, 1], ["MGET", key, rng.choice(KEYS)]],
            [["GETRANGE", key, 0, -1]],
        ]
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_wave_may_end_at_any_run(seed):
    rng = random.Random(seed)
    commands = [each for key in KEYS[:40] * 2 for each in commands_on(rng, key)]
    stream = b"".join(encode(*each) for each in [*commands, ["MULTI"], *commands, ["EXEC"]])
    assert compare(stream, rng) == 2 * len(commands) + 2


STORE_LARGE = b"".join(encode("SET", key, bytes(5000)) for key in KEYS)
LARGE_TRANSACTION = encode("MULTI") + encode("MGET", *KEYS) + encode("EXEC")


@pytest.mark.parametrize("seed", range(12))
def test_a_transaction_may_have_to_wait_for_room(seed):
    stream = STORE_LARGE + LARGE_TRANSACTION * 3
    assert compare(stream, random.Random(seed)) == len(KEYS) + 9


async def callers_with_no_room(count):
    server = lone_server(2**20, names="ab")
    peers = [Peer(server, lambda: False) for _ in range(count)]
    peers[0].send(STORE_LARGE)
    await peers[0].settle()
    peers[0].written.clear()
    server.cluster.room.fits = lambda size: False
    return server.cluster.keeping, peers


async def turns_until(condition):
    for _ in range(100_000):
        if condition():
            return
        await asyncio.sleep(0)
    raise AssertionError("it never came about")


def test_a_pipeline_of_transactions_takes_turns_with_the_overdraft():
    async def scenario():
        lane, (greedy, modest) = await callers_with_no_room(2)
        greedy.send(LARGE_TRANSACTION * 20)
        await turns_until(greedy.connection.pipeline.has_overdraft)
        modest.send(LARGE_TRANSACTION)
        await turns_until(lambda: not modest.connection.pipeline.is_busy())
        assert len(greedy.written) < 4 * len(modest.written)
        await greedy.settle()
        assert len(greedy.written) == 20 * len(modest.written)
        assert lane.overdraft is None

    asyncio.run(scenario())


def test_connections_that_are_closed_with_the_overdraft_or_in_wait_for_it():
    async def scenario():
        lane, (holder, waiter) = await callers_with_no_room(2)
        holder.send(LARGE_TRANSACTION)
        waiter.send(LARGE_TRANSACTION)
        await turns_until(lambda: lane.waiters)
        holder.connection.pipeline.close()
        waiter.connection.pipeline.close()
        await turns_until(lambda: not lane.waiters and lane.overdraft is None)

    asyncio.run(scenario())


def test_an_aborted_transaction_leaves_no_reply_counted():
    commands = [["WATCH", "k"], ["SET", "k", 1], ["MULTI"], *[["INCR", "k"]] * 20, ["EXEC"]]
    assert compare(b"".join(encode(*each) for each in commands), random.Random(0)) == len(commands)


def test_a_connection_that_is_closed_in_the_middle_of_a_wave():
    async def scenario():
        server = lone_server(2**20, names="ab")
        peer = Peer(server, lambda: False)
        peer.send(b"".join(encode("GETDEL", key) for key in KEYS))
        assert server.cluster.reserved > 0
        peer.connection.pipeline.close()
        assert server.cluster.reserved == 0
        for _ in range(100):
            await asyncio.sleep(0)
        assert server.cluster.reserved == 0

    asyncio.run(scenario())
