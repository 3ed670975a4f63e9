"""What can happen between two parts of a large collection that is being handed off."""

import contextlib

import pytest

from rjcache._core.stores import StoreKind
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.collections import packing
from rjcache_node.core.commands import runs
from rjcache_node.core.handoff import donor as donors
from tests.simulation.rules.stage import Stage

MEMBERS = 3000


class Move:
    """A set is on its way. Its new home has the first part, and waits for the second."""

    def __init__(self, stage):
        self.stage, stage.cluster.max_value = stage, 2**18
        (self.donor,) = stage.start(1)
        self.name = stage.key(home=self.donor, moves_on_join=True)
        self.key, self.home = b"\0" + self.name.encode(), self.donor
        self.ask("SADD", *range(MEMBERS))
        self.home = stage.start_node()
        first = stage.hold_replies(pb.OP_FETCH, to=self.home)
        first.wait_for_one()
        self.second = stage.hold_requests(pb.OP_FETCH, to=self.donor)
        first.release()
        self.second.wait_for_one()

    def send(self, name, *arguments):
        words = [str(word).encode() for word in (name, self.name, *arguments)]
        write = pb.Write(value=runs.encode(0, [words]))
        return self.home.running.daemon.router.one(pb.OP_RUN, self.key, write)

    def ask(self, *command):
        return self.stage.run(self.home.process, self.send(*command)).value

    def finish(self):
        self.second.release()
        self.stage.wait_until(self.home.is_settled)


@pytest.fixture(params=[StoreKind.AUTO, StoreKind.CACHETOOLS])
def move(request, monkeypatch):
    monkeypatch.setattr(packing, "PART_SIZE", 4000)
    with contextlib.closing(Stage(request.param)) as stage:
        yield Move(stage)


def test_a_put_meanwhile_is_not_undone(move):
    move.home.put(move.name, "new")
    move.finish()
    assert move.ask("GET") == b"$3\r\nnew\r\n"
    assert not move.home.running.daemon.entries.large.by_key


def test_nor_is_the_deletion_of_a_prefix(move):
    move.home.delete_prefix("k", covering=move.name)
    move.finish()
    assert move.ask("SCARD") == b":0\r\n"


def test_a_set_that_the_donor_evicts_meanwhile_is_lost_whole(move):
    move.donor.running.daemon.entries.store.remove(move.key)
    move.finish()
    assert move.ask("SCARD") == b":0\r\n"


def test_a_crowd_waits_for_the_one_copy_that_is_on_its_way(move, monkeypatch):
    starts = []

    def part_from(collection, start):
        starts.append(start)
        return packing.part_from(collection, start)

    monkeypatch.setattr(donors, "part_from", part_from)
    for number in range(10):
        move.stage.run(move.home.process, move.send("SADD", f"new {number}"), in_background=True)
    move.finish()
    assert move.ask("SCARD") == b":%d\r\n" % (MEMBERS + 10)
    later = [start for start in starts if start]
    assert len(later) == len(set(later)) > 3
