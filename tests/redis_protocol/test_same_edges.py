"""Collections answer as redis-server's do at the edges, which random commands seldom combine."""

import itertools
import random
import re

import pytest

from tests.redis_protocol.comparison import Pair
from tests.redis_protocol.open_answers import prepared, read_whole
from tests.redis_protocol.random_words import LEAST, MOST, encoded
from tests.redis_protocol.wire import Connection
from tests.support import long

pytestmark = pytest.mark.cluster

INTEGERS = [0, 1, -1, 2, 2**31, -(2**31) - 1, 2**32 + 1, MOST, LEAST, LEAST + 1]
SCORES = ["inf", "-inf", "-0", "1.5", "1e17", "1e308", "5e-324", "1e309", "nan", ""]
# Each %d becomes each of the integers, and each %s each of the scores.
TEMPLATES = {
    "hash": [
        "HINCRBY key 1 %d",
        "HINCRBYFLOAT key 1 %s",
        "HINCRBYFLOAT key new %s",
        "HSET key 1 %d, HINCRBY key 1 %d",
        "HSET key 1 %s, HINCRBYFLOAT key 1 %s",
    ],
    "set": ["SORT key LIMIT %d %d"],
    "zset": [
        "ZRANGE key %d %d",
        "ZRANGE key %d %d REV",
        "ZREMRANGEBYRANK key %d %d",
        "ZPOPMIN key %d",
        "ZPOPMAX key %d",
        "ZCOUNT key %s (%s",
        "ZREMRANGEBYSCORE key (%s %s",
        "ZRANGEBYSCORE key -inf inf LIMIT %d %d",
        "ZREVRANGEBYSCORE key inf -inf LIMIT %d %d",
        "ZRANGE key + - BYLEX REV LIMIT %d %d",
        "ZRANGE key 0 -1 LIMIT %d %d",
        "ZADD key %s 1, ZINCRBY key %s 1",
        "ZADD key %s 1, ZADD key GT CH %s 1",
        "ZADD key %s 1, ZADD key LT INCR %s 1",
        "SORT key BY nothing DESC LIMIT %d %d",
    ],
    "list": [
        "LRANGE key %d %d",
        "LTRIM key %d %d",
        "LINDEX key %d",
        "LSET key %d new",
        "LREM key %d 1",
        "LPOP key %d",
        "RPOP key %d",
        "LPOS key 1 RANK %d COUNT %d",
        "LPOS key 1 RANK %d MAXLEN %d",
        "SORT key BY nothing DESC LIMIT %d %d",
    ],
}


@pytest.fixture
def pair(theirs, ours):
    with Connection(ours) as one, Connection(theirs) as other:
        both = Pair(one, other)
        both.send([[b"FLUSHALL"]])
        yield both


def filled_in(template):
    choices = [INTEGERS if kind == "%d" else SCORES for kind in re.findall("%.", template)]
    for numbers in itertools.product(*choices):
        yield [each.encode().split(b" ") for each in (template % numbers).split(", ")]


def making(type_, size):
    names = range(1, size + 1)
    words = {
        "hash": ["HSET", "key", *(word for name in names for word in (name, 10))],
        "set": ["SADD", "key", *names],
        "zset": ["ZADD", "key", *(word for name in names for word in (1, name))],
        # Every other item is the same, and the rest are long enough for a large list.
        "list": ["RPUSH", "key", *(1 if name % 2 else f"{name:0300}" for name in names)],
    }[type_]
    return list(map(encoded, words))


@pytest.mark.parametrize(("size", "protocol"), [(5, 2), long(5, 3), long(0, 2), long(150, 3)])
@pytest.mark.parametrize(
    ("type_", "template"),
    [(type_, template) for type_, templates in TEMPLATES.items() for template in templates],
)
def test_extreme_numbers(pair, type_, template, size, protocol):
    start = [[b"DEL", b"key"], *([making(type_, size)] if size else [])]
    pair.has_been_large = size > 128
    pair.send([[b"HELLO", b"%d" % protocol]])
    for commands in filled_in(template):
        sent = [each for command in commands for each in prepared(command)]
        pair.send([*start, *sent, read_whole(type_, b"key")])


def test_a_scan_of_a_small_sorted_set_spells_its_scores(pair):
    for commands in filled_in("ZADD key %s member, ZSCAN key 0"):
        pair.send(commands)


def test_the_fullest_small_hash_keeps_its_order(pair):
    dice = random.Random(0)
    fields = [b"%d" % number for number in dice.sample(range(1000), 128)]
    reads = [[b"HGETALL", b"key"], [b"HKEYS", b"key"], [b"HVALS", b"key"], [b"HSCAN", b"key", b"0"]]
    for _ in range(3):
        dice.shuffle(fields)
        writes = [[b"HSET", b"key", field, dice.randbytes(dice.randrange(60))] for field in fields]
        pair.send([*writes, *reads, [b"HDEL", b"key", *fields[:30]], *reads])
