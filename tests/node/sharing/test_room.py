import asyncio
from functools import partial

import pytest

from rjcache_node.sharing import room as room_module
from rjcache_node.sharing.parcels import Parcels
from rjcache_node.sharing.room import LARGE, PATIENCE, Claim, Lane, NoRoom, Room


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(room_module, "monotonic", lambda: now[0])
    return now


def claim_of(lane, size):
    claim = Claim(lane)
    claim.take(size)
    return claim


class Holder:
    def __init__(self, claim=None):
        self.claim, self.is_evicted = claim, False

    def evict(self):
        self.claim, self.is_evicted = None, True


def test_one_claim_in_each_lane_may_overdraw():
    room = Room(100)
    requests, replies = Lane(room), Lane(room)
    claims = [claim_of(requests, 90), claim_of(requests, 500), claim_of(replies, 50)]
    assert not Claim(requests).grow(11) and not Claim(replies).grow(11)
    assert claims[1].grow(900) and room.held == 1040
    claims.clear()
    assert (room.held, requests.overdraft, replies.overdraft) == (0, None, None)


def test_the_oldest_and_the_newest_waiter_take_turns():
    async def scenario():
        lane, order = Lane(Room(0)), []
        holder = claim_of(lane, 1)

        async def wait(number):
            await Claim(lane).wait_for(1)
            order.append(number)

        waiting = asyncio.gather(*map(wait, range(5)))
        await asyncio.sleep(0)
        del holder
        await waiting
        assert order == [0, 4, 1, 3, 2]

    asyncio.run(scenario())


def test_only_those_that_have_stalled_are_evicted_and_only_for_a_waiter(clock):
    async def scenario():
        room = Room(100)
        lane = Lane(room)
        stalled, slow, busy = (Holder(claim_of(lane, size)) for size in (50, 50, 500))
        room.note_stall(stalled, 0.0)
        clock[0] = 2 * PATIENCE
        room._sweep()
        assert not stalled.is_evicted

        waiting = asyncio.ensure_future(Claim(lane).wait_for(50))
        await asyncio.sleep(0)
        room.note_stall(slow, clock[0])
        clock[0] += PATIENCE / 2
        await waiting
        assert [each.is_evicted for each in (stalled, slow, busy)] == [True, False, False]

    asyncio.run(scenario())


def test_too_many_small_replies_evict_the_longest_unread_at_once():
    room, readers = Room(100), [Holder() for _ in range(30)]
    for reader in readers:
        room.note_unread(reader, 10)
    assert [reader.is_evicted for reader in readers] == [True] * 5 + [False] * 25
    assert room.held == 250


def test_replies_of_one_value_share_its_room():
    value, parcels = bytes(range(256)) * 100, Parcels(Room(30_000))
    replies = [b"id 1" + value, b"id 1000" + value, b"id 2" + value]
    packed = [parcels.pack(reply, b"<", b">") for reply in replies]
    assert [head + body.data + tail for head, body, tail in packed] == [
        b"<%b>" % reply for reply in replies
    ]
    assert parcels.room.held == len(replies[0])
    packed.clear()
    assert parcels.room.held == 0


def test_values_that_differ_in_one_byte_are_not_shared():
    parcels = Parcels(Room(30_000))
    values = [bytes(100) + bytes([number]) + bytes(25_000) for number in range(3)]
    packed = [parcels.pack(value) for value in values[:2]]
    assert [head + body.data for head, body, _ in packed] == values[:2]
    with pytest.raises(NoRoom):
        parcels.pack(values[2])


def test_replies_of_middling_size_go_out_many_at_a_time_though_small_requests_fill_the_room():
    async def scenario():
        room = Room(3000)
        requests, parcels = Claim(Lane(room)), Parcels(room)
        requests.resize(6000)
        claims, admitted = [Claim(parcels) for _ in range(30)], []
        for claim in claims:
            claim.wait(100, partial(admitted.append, claim))
        await asyncio.sleep(0)
        # A third of the room, and the overdraft.
        assert len(admitted) == 11
        admitted.pop(0).resize(0)
        admitted.pop().resize(0)
        await asyncio.sleep(0)
        assert len(admitted) == 11

    asyncio.run(scenario())


def test_a_lone_reply_of_middling_size_does_not_wait_behind_pipelines():
    parcels = Parcels(Room(0))
    stalled = claim_of(parcels.lane_for(100, is_pipelined=True), 100)
    assert not Claim(parcels.lane_for(100, is_pipelined=True)).grow(100)
    assert not Claim(parcels.lane_for(LARGE + 1, is_pipelined=False)).grow(LARGE + 1)
    assert Claim(parcels.lane_for(100, is_pipelined=False)).grow(100)
    assert stalled.is_overdrawn
