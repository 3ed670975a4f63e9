"""However many callers one reply from a home answers, the event loop gets its turns."""

import asyncio

from tests.support.redis_node import Peer, lone_server
from tests.support.resp import encode

CALLERS = 100
# Each is small enough to come in a run's reply, and the three are not.
VALUES = [bytes(4000)] * 3
WRITE_SECONDS = 0.004


def test_pipelines_that_are_slow_to_write_take_turns(turn_clock):
    def write_slowly():
        turn_clock[0] += WRITE_SECONDS
        return False

    async def scenario():
        server = lone_server(2**20, names="ab")
        ring, keys = server.node.state.ring, (b"%d" % number for number in range(50))
        far = [key for key in keys if ring.home(b"\0" + key).id == "b"][: len(VALUES)]
        writer = Peer(server, lambda: False)
        writer.send(b"".join(encode("SET", *pair) for pair in zip(far, VALUES, strict=True)))
        await writer.settle()

        peers, longest = [Peer(server, write_slowly) for _ in range(CALLERS)], 0.0
        for peer in peers:
            peer.send(b"".join(encode("GET", key) for key in far))
        while any(peer.connection.pipeline.is_busy() for peer in peers):
            began = turn_clock[0]
            await asyncio.sleep(0)
            longest = max(longest, turn_clock[0] - began)
        replies = b"".join(b"$%d\r\n%b\r\n" % (len(value), value) for value in VALUES)
        assert all(peer.written == replies for peer in peers)
        assert 0 < longest < 10 * WRITE_SECONDS

    asyncio.run(scenario())
