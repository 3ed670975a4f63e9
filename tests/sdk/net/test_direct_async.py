import asyncio
import os
from types import SimpleNamespace
from unittest import mock

import pytest

from rjcache._net import direct_async
from rjcache._net.framing import frame
from rjcache.v1 import node_pb2 as pb

TIMEOUT = 0.01


@pytest.mark.parametrize(("heard_at", "is_busy"), [(None, False), (0.2, False), (0.8, True)])
def test_a_node_that_times_out_is_only_busy_if_it_has_lately_answered_another_call(
    monkeypatch, heard_at, is_busy
):
    now = [0.0]
    monkeypatch.setattr(direct_async, "clocks", SimpleNamespace(now=lambda: now[0]))
    monkeypatch.setattr(direct_async, "keep_from_children", lambda _: None)

    async def scenario():
        connection = direct_async.Connection("node", os.getpid())
        connection.connection_made(mock.Mock(is_closing=lambda: False))
        call = asyncio.create_task(connection.call(pb.Request(), TIMEOUT))
        await asyncio.sleep(0)
        if heard_at:
            now[0] = heard_at * TIMEOUT
            connection.data_received(frame(pb.Reply(id=99).SerializeToString()))
        failure = await call
        assert (failure.maybe_applied, failure.is_busy) == (True, is_busy)
        assert connection.is_open == bool(heard_at)

    asyncio.run(scenario())
