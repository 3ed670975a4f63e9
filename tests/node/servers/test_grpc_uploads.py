"""The places in which gRPC's puts are read."""

import asyncio
import threading

import grpc
import pytest

from rjcache.v1 import cache_pb2, cache_pb2_grpc
from rjcache_node.servers import grpc_uploads
from rjcache_node.servers.grpc_uploads import GrpcUploads
from rjcache_node.sharing import places
from rjcache_node.sharing.room import LARGE, Room
from tests.support.clusters import Cluster

MIB = 2**20


class Call:
    def __init__(self, uploads, peer="one"):
        self.peer = peer
        self.is_being_read = False
        self.message = asyncio.get_running_loop().create_future()
        self.may_end = asyncio.Event()
        self.task = asyncio.create_task(self._serve(uploads))

    async def _serve(self, uploads):
        received = await uploads.receive(self._read, self.peer)
        await self.may_end.wait()
        return received

    async def _read(self):
        self.is_being_read = True
        return await self.message


async def being_read(calls):
    for _ in range(20):
        await asyncio.sleep(0)
    return [at for at, call in enumerate(calls) if call.is_being_read]


def test_a_large_message_keeps_its_place_and_its_room_until_its_call_ends(monkeypatch):
    monkeypatch.setattr(places, "_STAY", 1000)

    async def scenario():
        room = Room(10 * MIB)
        uploads = GrpcUploads(room, 8 * MIB)
        calls = [Call(uploads) for _ in range(5)]
        assert await being_read(calls) == [0, 1]
        calls[0].message.set_result(bytes(LARGE + 1))
        assert await being_read(calls) == [0, 1]
        assert room.used > LARGE
        calls[1].message.set_result(b"small")
        assert await being_read(calls) == [0, 1, 2]
        calls[0].may_end.set()
        assert await being_read(calls) == [0, 1, 2, 4]
        assert room.used == 0

    asyncio.run(scenario())


@pytest.mark.parametrize("turns", range(4))
def test_calls_that_are_cancelled_at_any_point_lose_no_place(monkeypatch, turns):
    monkeypatch.setattr(places, "_STAY", 1000)

    async def scenario():
        uploads = GrpcUploads(Room(MIB), 8 * MIB)
        first, *waiting = calls = [Call(uploads) for _ in range(3)]
        assert await being_read(calls) == [0]
        first.task.cancel()
        for _ in range(turns):
            await asyncio.sleep(0)
        for call in waiting:
            call.task.cancel()
        await asyncio.wait([call.task for call in calls])
        assert await being_read([Call(uploads), Call(uploads)]) == [0]

    asyncio.run(scenario())


def test_one_slow_sender_may_take_its_time_and_those_beside_it_may_not(monkeypatch):
    monkeypatch.setattr(places, "_STAY", 0)
    monkeypatch.setattr(grpc_uploads, "FRAME_WITHIN", 0)

    async def scenario():
        uploads = GrpcUploads(Room(MIB), 8 * MIB)
        first, second = Call(uploads), Call(uploads)
        first.may_end.set()
        second.may_end.set()
        assert await second.task is None
        first.message.set_result(b"late")
        assert await first.task == b"late"

    asyncio.run(scenario())


def test_a_frozen_clients_calls_wait_for_each_other_and_hold_up_nobody_else(monkeypatch):
    monkeypatch.setattr(places, "_STAY", 0)

    async def scenario():
        uploads = GrpcUploads(Room(MIB), 8 * MIB)
        first = Call(uploads, "frozen")
        await asyncio.sleep(0)
        monkeypatch.setattr(places, "_STAY", 1000)
        frozen = [first, *(Call(uploads, "frozen") for _ in range(3))]
        assert len(await being_read(frozen)) == 2
        assert await being_read([Call(uploads, "healthy")]) == [0]

    asyncio.run(scenario())


@pytest.mark.cluster
def test_puts_are_served_beside_calls_whose_messages_never_come():
    is_over = threading.Event()

    def never_send():
        is_over.wait()
        yield from ()

    with (
        Cluster(1, max_memory="64MiB") as cluster,
        grpc.insecure_channel(cluster.addresses("node-0").grpc) as channel,
    ):
        stub, put = cache_pb2_grpc.CacheStub(channel), "/rjcache.v1.Cache/Put"
        stalled = [channel.stream_unary(put).future(never_send(), 60) for _ in range(3)]
        try:
            stub.Put(cache_pb2.PutRequest(key=b"k", value=bytes(MIB)), 30)
            assert len(stub.Get(cache_pb2.GetRequest(key=b"k"), 30).value) == MIB
        finally:
            is_over.set()
        for call in stalled:
            assert call.code() == grpc.StatusCode.UNAVAILABLE
            assert "was not applied" in call.details()
