"""What connections leave behind, seen from within a node's process."""

import asyncio
import contextlib
import gc

import pytest
import uvloop

from rjcache._core.stores import StoreKind
from rjcache._net.addresses import split_address
from rjcache.testing._ports import Ports
from rjcache_node.sharing import gets
from tests.support.redis_node import lone_server
from tests.support.resp import encode

VALUE = bytes(4000)
KEYS = [f"key:{number}" for number in range(40)]
SETS = b"".join(encode("SET", key, VALUE) for key in KEYS)
WHOLE = [
    encode("INCR", "counter"),
    SETS + b"".join(encode("GET", key) for key in KEYS),
    encode("MULTI") + SETS + encode("EXEC"),
    SETS + encode("MGET", *KEYS) + encode("KEYS", "*"),
    SETS + encode("MGET", *KEYS * 100),
    encode("unknown") + encode("SET", "a", "b", "c"),
]
CUT_SHORT = [SETS[:-1], encode("MULTI") + SETS, b"*x\r\n", SETS + encode("MGET", *KEYS) * 200]


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.002)


async def come_and_go(server, address):
    for stream in WHOLE:
        reader, writer = await asyncio.open_connection(*address, limit=2**24)
        writer.write(stream)
        writer.write(encode("PING"))
        await reader.readuntil(b"+PONG\r\n")
        assert (server.cluster.room.held, server.deadlines) == (0, {})
        writer.close()
        await until(lambda: not server.connections)
    for stream in WHOLE + CUT_SHORT:
        reader, writer = await asyncio.open_connection(*address)
        writer.write(stream)
        await reader.read(1)
        writer.transport.abort()
        await until(lambda: not server.connections and len(asyncio.all_tasks()) == 1)
        assert (server.cluster.room.held, server.deadlines) == (0, {})


@pytest.mark.parametrize("store", [StoreKind.AUTO, StoreKind.CACHETOOLS])
def test_no_room_stays_taken_and_no_cycle_is_left(store, monkeypatch):
    monkeypatch.setattr(gets, "_MERGED_VALUES", 6 * len(VALUE))

    async def garbage_left(address):
        server = lone_server(2**20, store)
        await server.listen(address)
        gc.collect()
        gc.disable()
        try:
            await come_and_go(server, split_address(address))
            gc.set_debug(gc.DEBUG_SAVEALL)
            gc.collect()
            return {f"{type(each).__module__}.{type(each).__name__}" for each in gc.garbage}
        finally:
            gc.set_debug(0)
            gc.garbage.clear()
            gc.enable()
            await server.close()

    with contextlib.closing(Ports()) as ports:
        kinds = uvloop.run(garbage_left(ports.reserve()))
    assert [kind for kind in kinds if kind.startswith("rjcache")] == []
