"""A wave gives back all the room that it reserves, and a lack of that room changes no reply."""

import asyncio
import random

import pytest

from tests.fuzz.redis_pipeline import compare
from tests.support.redis_node import Peer, lone_server
from tests.support.resp import encode

KEYS = [f"key:{number}" for number in range(40)]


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
    commands = [each for key in KEYS * 2 for each in commands_on(rng, key)]
    stream = b"".join(encode(*each) for each in [*commands, ["MULTI"], *commands, ["EXEC"]])
    assert compare(stream, rng) == 2 * len(commands) + 2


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
