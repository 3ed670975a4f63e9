"""What near caches cost a home and its writers, in counted work and on a virtual clock."""

import random
import tracemalloc

import pytest

from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.lending import near_lender
from rjcache_node.core.membership.following import RingFollower
from tests.simulation.kernel import Kernel, Process
from tests.support.near_home import Home
from tests.support.nodes import header_for
from tests.support.rings import members
from tests.support.work import counting_lines, lines_in

KEY, OTHER = b"\0key", b"\0other"
STEP = 64


class MeteredProcess(Process):
    """While `lines` is set, it notes how many each step of a task takes."""

    lines = None
    longest_step = 0

    def _step(self, work, context):
        before = self.lines and self.lines.count
        super()._step(work, context)
        if self.lines:
            self.longest_step = max(self.longest_step, self.lines.count - before)


class RunningHome(Home):
    """Its near lender's background work runs, and requests can wait."""

    def __init__(self, max_memory=2**28):
        self.kernel = Kernel(random.Random(0))
        super().__init__(max_memory, MeteredProcess(self.kernel, "home"))
        self.near, self.run_for = self.node.near, self.kernel.run_for
        self.runtime.spawn(self.near.keep_tidy())

    def hold(self, client, keys):
        self.join(client)
        for at in range(0, len(keys), 500):
            self.put(*[key for key in keys[at : at + 500] if key not in self.near.records.by_key])
            assert all(self.read(client, *keys[at : at + 500]).ttls)

    def obey(self, client):
        """Returns the recalls that it heard."""
        recalls = self.read(client).recalls
        self.read(client)
        return recalls

    async def answer(self, message):
        request = pb.Request.FromString(message)
        request.timeout = 1
        reply = self.node.handler.handle(request)
        return reply if isinstance(reply, pb.Reply) else await reply

    def begin(self, message):
        """A list that comes to hold the reply."""
        replies = []
        self.runtime.spawn(self.answer(message), replies.append)
        self.run_for(0)
        return replies

    def delete_prefix(self, prefix):
        op = pb.OP_DELETE_PREFIX if prefix else pb.OP_CLEAR
        return self.begin(header_for(self.node, op) + pb.Request(prefix=prefix).SerializeToString())

    def follow(self, names):
        """Take up a ring of these members."""
        node, state = self.node, self.node.state
        parts = node.entries, node._donor, node.recipient, node.copies, node.replica
        follower = RingFollower(self.runtime, state, *parts)
        ring = state.ring.successor(members(names), nonce=1)

        async def take_up():
            follower.follow(ring, self.runtime.now(), after_gap=False)

        self.runtime.spawn(take_up())
        self.run_for(0)


@pytest.fixture
def new_home():
    homes = []
    yield lambda *arguments: homes.append(RunningHome(*arguments)) or homes[-1]
    for home in homes:
        home.kernel.close()


@pytest.fixture
def short_steps(monkeypatch):
    monkeypatch.setattr(near_lender, "_KEYS_A_STEP", STEP)


def numbered(count, prefix=b"\0held:"):
    return [prefix + b"%d" % number for number in range(count)]


def home_with_records(new_home, count):
    """Its store is too large to be purged at once, and its background work has caught up."""
    home = new_home()
    home.node.entries.save(b"\1nlarge", 0, bytes(2**19), 1, float("inf"), 0)
    home.hold(1, numbered(count))
    home.run_for(0.15)
    return home


@pytest.mark.parametrize(
    "change",
    [
        lambda home: home.delete_prefix(b"absent"),
        lambda home: home.delete_prefix(b"held:19x"),
        lambda home: home.follow("a"),
    ],
    ids=["a prefix before all", "a prefix among them", "a ring that takes no cell"],
)
def test_recalling_nothing_costs_the_same_however_many_records_there_are(new_home, change):
    few, many = (lines_in(change, home_with_records(new_home, count)) for count in (200, 10_000))
    assert many < 1.2 * few


@pytest.mark.parametrize(
    "change",
    [lambda home: home.delete_prefix(b""), lambda home: home.follow("ab")],
    ids=["clear", "join"],
)
@pytest.mark.usefixtures("short_steps")
def test_recalling_more_takes_more_steps_and_no_longer_ones(new_home, monkeypatch, change):
    def longest_step(count):
        home = home_with_records(new_home, count)
        with counting_lines() as home.runtime.lines:
            change(home)
            home.run_for(0.01)
            assert home.obey(1).prefixes == [b"\0held:"]
            home.run_for(0.01)
        assert len(home.near.records.by_key) < 0.6 * count
        return home.runtime.longest_step

    monkeypatch.setattr(near_lender, "_MOST_NAMED", STEP)
    assert longest_step(100 * STEP) < 1.5 * longest_step(10 * STEP)


@pytest.mark.usefixtures("short_steps")
def test_nothing_is_contradicted_while_a_clear_gathers_its_keys(new_home):
    home, keys = new_home(), sorted(numbered(10 * STEP))
    home.hold(1, keys)
    home.run_for(0.15)
    # These are not sorted yet when the clear comes.
    home.hold(2, late := numbered(3 * STEP, b"\0late:"))
    waiting = [home.delete_prefix(b"")]
    home.run_for(5e-5)
    assert not home.read(1).HasField("recalls")
    gathered, not_reached = keys[0], keys[-1]
    waiting += [home.begin(home.put_message(gathered)), home.begin(home.get_message(not_reached))]
    waiting.append(home.delete_prefix(gathered[1:]))
    home.run_for(0.01)
    assert not any(waiting)
    assert set(home.obey(1).keys) == set(keys)
    home.run_for(0.01)
    assert not waiting[0]
    assert set(home.obey(2).keys) == set(late)
    home.run_for(0.01)
    assert [reply.status for (reply,) in waiting] == [pb.STATUS_OK] * 4
    assert not home.near.records.by_key


@pytest.mark.usefixtures("short_steps")
def test_a_new_ring_is_not_acknowledged_until_the_copies_from_lost_cells_are_back(new_home):
    home = home_with_records(new_home, 10 * STEP)
    home.follow("ab")
    for _ in range(20):
        assert home.node.copies.any_from_lost_cells(home.runtime.now())
        home.run_for(1e-5)
    lost = {key for key in numbered(10 * STEP) if not home.node.state.since_of(key)}
    assert set(home.obey(1).keys) == lost
    assert not home.node.copies.any_from_lost_cells(home.runtime.now())


@pytest.mark.parametrize("names", ["ab", "b"], ids=["some cells lost", "removed"])
@pytest.mark.usefixtures("short_steps")
def test_no_lease_is_renewed_until_a_new_rings_recall_is_queued(new_home, names):
    """A home that was frozen hears of the ring after others have written its keys."""
    home = home_with_records(new_home, 10 * STEP)
    home.follow(names)
    for keys in [[], *([key] for key in numbered(8, b"\0absent:"))]:
        assert not home.read(1, *keys).lease
    home.run_for(0.01)
    renewal = home.read(1)
    assert renewal.lease
    assert renewal.recalls.keys


def test_a_recall_that_found_no_memory_is_sent_later(new_home, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    home = new_home()
    home.hold(1, [KEY])
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(home.near.clients, "send", fail)
        home.near.call_in(KEY, home.runtime.now())
    assert home.put(KEY) is None
    home.run_for(1.1)
    assert home.put(KEY).stored
    assert home.read(1).recalls.keys == [KEY]


def writes_beside_a_reader(home, answers_after, seconds):
    """How many a writer makes, of 100 a second. The reader does nothing between its turns."""
    writes = []

    async def write():
        while True:
            writes.append((await home.answer(home.put_message(KEY))).stored)
            await home.runtime.sleep(0.01)

    async def read():
        while True:
            home.obey(1)
            await home.runtime.sleep(0.001)
            home.read(1, KEY)
            await home.runtime.sleep(answers_after)

    home.hold(1, [KEY, OTHER])
    home.runtime.spawn(write())
    home.runtime.spawn(read())
    home.run_for(seconds)
    return sum(writes)


@pytest.mark.parametrize("answers_after", [0.01, 0.05, 0.2, 0.45, 0.7])
def test_a_slow_reader_leaves_a_writer_most_of_its_time(new_home, answers_after):
    home = new_home()
    assert writes_beside_a_reader(home, answers_after, seconds=40) > 0.9 * 100 * 40
    assert all(home.read(1, OTHER).ttls)


def test_a_key_is_granted_after_one_crash_and_in_time_after_several(new_home):
    def crash(client):
        home.hold(client, [KEY])
        writers = [home.begin(home.put_message(KEY)) for _ in range(5)]
        home.run_for(0.51)
        assert all(reply.stored for (reply,) in writers)

    home = new_home()
    home.put(KEY)
    home.run_for(0.01)
    crash(1)
    crash(2)
    home.join(3)
    assert not any(home.read(3, KEY).ttls)
    home.run_for(11)
    assert all(home.read(3, KEY).ttls)


def test_a_write_does_not_wait_for_a_silent_holder_of_other_old_records(new_home):
    home = new_home(2**22)
    home.hold(1, [KEY])
    home.hold(2, [OTHER])
    for key in numbered(10_000):
        if home.near.records.is_nearly_full:
            break
        home.put(key)
        home.read(1, key)
    home.run_for(0.11)
    assert KEY in home.obey(1).keys
    written = home.begin(home.put_message(KEY))
    home.run_for(0.001)
    assert written
    assert home.put(OTHER) is None


def test_putting_keys_that_idle_clients_hold_is_linear_in_the_clients(new_home):
    def cost(clients):
        # Their queues overflow, whichever the number.
        home, keys = new_home(clients * 2**17), numbered(30)
        for client in range(1, clients + 1):
            home.hold(client, keys)
        home.run_for(1)
        lines = sum(lines_in(home.put, key) for key in keys)
        for client in (1, clients):
            recalls = home.obey(client)
            assert all(k in recalls.keys or k.startswith(tuple(recalls.prefixes)) for k in keys)
        assert home.near.used_bytes <= clients * 2**17 / 16
        return lines

    assert cost(300) < 11 * cost(30)


def test_waiting_out_many_silent_clients_is_linear_in_them(new_home):
    def cost(clients):
        home = new_home()
        for client in range(1, clients + 1):
            home.hold(client, [KEY])
            home.run_for(1e-4)
        with counting_lines() as lines:
            written = home.begin(home.put_message(KEY))
            home.run_for(0.51)
        assert written[0].stored
        return lines.count

    assert cost(300) < 11 * cost(30)


def test_turning_a_newcomer_away_costs_the_same_however_many_clients_there_are(new_home):
    def cost(clients):
        home = new_home(clients * 2**17)
        for client in range(1, clients + 1):
            home.join(client)
        assert not home.read(clients + 1).lease
        return lines_in(home.read, clients + 2)

    assert cost(500) == cost(10)


def test_ending_a_wait_costs_the_same_however_many_other_keys_are_withheld(new_home):
    def withhold(keys):
        with lender.withholding(keys):
            assert all(key in lender.withheld for key in keys)

    lender = new_home().node.lender
    alone = lines_in(withhold, [KEY, KEY])
    with lender.withholding(numbered(1000)):
        assert lines_in(withhold, [KEY, KEY]) <= alone
    assert not lender.withheld


def test_records_that_come_and_go_take_no_more_than_they_are_charged(new_home):
    home, rng = new_home(2**24), random.Random(0)
    near, records = home.near, home.near.records
    home.join(1)
    home.join(2)
    tracemalloc.start()
    try:
        for _ in range(100):
            for _ in range(300):
                near.grant(rng.randbytes(16), 1, 1)
            home.run_for(0.1)
            home.obey(1)
            assert tracemalloc.get_traced_memory()[0] < near.used_bytes + 2**15
    finally:
        tracemalloc.stop()
    assert near.keys_recalled > 3 * len(records.by_key)
