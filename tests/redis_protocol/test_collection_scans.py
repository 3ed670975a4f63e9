"""HSCAN, SSCAN and ZSCAN keep Redis's guarantees while a collection changes under them."""

import contextlib
import fnmatch
import itertools
import random

import pytest

from rjcache._net.addresses import split_address
from tests.redis_protocol.forms import form_of
from tests.redis_protocol.wire import Connection
from tests.support import long

pytestmark = pytest.mark.cluster

KEY = b"collection"
COMMANDS = {
    "hash": ("HSET", "HDEL", "HSCAN"),
    "set": ("SADD", "SREM", "SSCAN"),
    "zset": ("ZADD", "ZREM", "ZSCAN"),
}
STAYING = [b"stays:%d" % number for number in range(40)]
# How many other members there are: at the start, and then in turn between each two pages.
CHANGES = {
    "is still": (500, []),
    "grows": (300, [[400], [800], [1600]]),
    "shrinks": (1600, [[1200], [600], [150]]),
    "turns small": (600, [[500], [0]]),
    "turns small and then large": (600, [[0, 600], [500], [0, 300], [0, 900]]),
    "has its other members replaced": (500, [[250, 500]] * 6),
}


class Changing:
    """A collection, and all that it has ever held."""

    def __init__(self, type_, connection, dice):
        self._type, self._connection, self._dice = type_, connection, dice
        self._add, self._remove, self.scan = COMMANDS[type_]
        self._names = (b"other:%d" % number for number in itertools.count())
        self._others = []
        self.ever_held = set()

    def write(self, members):
        """With new values or scores, which can carry a member across a cursor."""
        rows = [(member, b"%d" % self._dice.randrange(50)) for member in members]
        rows = [row[: self.width] for row in rows]
        self.ever_held.update(rows)
        order = -1 if self._type == "zset" else 1
        self._ask(self._add, *(word for row in rows for word in row[::order]))

    def keep_others(self, count):
        self._dice.shuffle(self._others)
        self._others, gone = self._others[:count], self._others[count:]
        if gone:
            self._ask(self._remove, *gone)
        if new := list(itertools.islice(self._names, count - len(self._others))):
            self._others += new
            self.write(new)
        assert form_of(self._connection, self._type, KEY) == ("large" if count else "small")

    @property
    def width(self):
        return 1 if self._type == "set" else 2

    def _ask(self, name, *words):
        assert self._connection.ask(name, KEY, *words).kind == b":"


@pytest.fixture
def connections(addresses):
    """One at each node."""
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(Connection(split_address(each))) for each in addresses]


@pytest.mark.parametrize(
    ("pattern", "count"),
    [(b"*", 25), (b"*[1-4]", 10), long(b"stays:*", 1), long(b"*:?", 3), long(b"*", 40)],
)
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("type_", COMMANDS)
def test_a_scan_finds_all_that_stay_and_invents_none(connections, type_, change, pattern, count):
    collection = Changing(type_, connections[0], random.Random(f"{change} {count}"))
    at_first, later = CHANGES[change]
    collection.write(STAYING)
    collection.keep_others(at_first)

    found, cursor = set(), b"0"
    for page in itertools.count():
        assert page < 2 * len(collection.ever_held), "the scan does not end"
        # A cursor is good at any node.
        connection = connections[page % len(connections)]
        reply = connection.ask(collection.scan, KEY, cursor, "MATCH", pattern, "COUNT", count)
        cursor, rows = reply.items[0].body, set(reply.items[1].rows(collection.width))
        assert rows <= collection.ever_held
        found |= {member for member, *_ in rows}
        if cursor == b"0":
            break
        # Many clients keep it in a signed 64-bit integer.
        assert 0 < int(cursor) < 2**63
        if page < len(later):
            collection.write(STAYING)
            for others in later[page]:
                collection.keep_others(others)

    assert page >= max(len(later), 1), "the scan ended before the collection had changed"
    assert found >= set(fnmatch.filter(STAYING, pattern))
    assert found == set(fnmatch.filter(found, pattern))


@pytest.mark.parametrize("type_", COMMANDS)
def test_a_small_collection_comes_in_one_page(connections, type_):
    collection = Changing(type_, connections[0], random.Random(0))
    collection.write([b"%d" % number for number in range(128)])
    cursor, page = connections[1].ask(collection.scan, KEY, 0, "COUNT", 1).items
    assert cursor.body == b"0"
    assert sorted(page.rows(collection.width)) == sorted(collection.ever_held)


@pytest.mark.parametrize("type_", COMMANDS)
def test_a_scan_ends_when_its_collection_has_gone(connections, type_):
    connection = connections[0]
    collection = Changing(type_, connection, random.Random(0))
    collection.keep_others(500)
    cursor = connection.ask(collection.scan, KEY, 0).items[0].body
    assert cursor != b"0"
    connection.ask("DEL", KEY)
    assert connection.ask(collection.scan, KEY, cursor).texts() == [b"0"]
