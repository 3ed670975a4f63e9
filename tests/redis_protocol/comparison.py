"""Sends the same commands to a node and to Redis, and fails at the first reply that differs."""

import random
import time

from tests.redis_protocol.random_commands import DATABASES, RandomCommands
from tests.redis_protocol.random_words import RandomWords
from tests.redis_protocol.wire import Connection, Reply, as_array, as_line

_BATCHES = 20
_PER_SECOND = {b"TTL": 1, b"PTTL": 1000, b"EXPIRETIME": 1, b"PEXPIRETIME": 1000}


class Difference(AssertionError):
    pass


def compare_seed(seed, our_address, their_address):
    dice = random.Random(seed)
    words = RandomWords(dice)
    commands = RandomCommands(words)
    with Connection(our_address) as ours, Connection(their_address) as theirs:
        pair = Pair(ours, theirs)
        pair.send([[b"FLUSHALL"], [b"SCRIPT", b"FLUSH"], [b"HELLO", b"%d" % (2 + seed % 2)]])
        for _ in range(_BATCHES):
            batch = commands.batch(dice.choice([1, 4, 10, 30]))
            if dice.random() < 0.3:
                batch = [[b"MULTI"], *batch, [b"EXEC" if dice.random() < 0.9 else b"DISCARD"]]
            encode = dice.choice([as_array, as_array, lambda command: as_line(command, dice)])
            for part in dice.choice([[batch], [[command] for command in batch]]):
                pair.send(part, encode)
        pair.send([[b"DISCARD"]])
        for database in DATABASES:
            pair.send([[b"SELECT", b"%d" % database]])
            pair.scan(b"MATCH", words.pattern(), b"COUNT", b"%d" % dice.randint(1, 3))
            pair.send([[name, key] for key in pair.scan() for name in (b"GET", b"PTTL")])
        pair.send([*dice.choice([[], [[b"MULTI"]]]), [b"QUIT", *dice.choice([[], [b"now"]])]])
        assert (ours.read(), theirs.read()) == (None, None)


class Pair:
    def __init__(self, ours, theirs):
        self._ours, self._theirs = ours, theirs
        self._started = time.monotonic()
        self._queued = []

    def send(self, commands, encode=as_array):
        """All in one write."""
        data = b"".join(map(encode, commands))
        self._ours.send(data)
        self._theirs.send(data)
        # All are read first, so that a failure leaves nothing running to spoil the next test.
        answered = [(command, self._ours.read(), self._theirs.read()) for command in commands]
        for each in answered:
            self._check(*each)

    def scan(self, *options):
        """Each server has its own cursors, so only the whole walks can be compared."""
        ours, theirs = _walk(self._ours, options), _walk(self._theirs, options)
        if ours != theirs:
            raise Difference(f"SCAN {options}\n ours: {ours}\nRedis: {theirs}")
        return sorted(theirs)

    def _check(self, command, ours, theirs):
        name = command[0].upper()
        if name == b"EXEC" and ours and ours.head == theirs.head and theirs.items:
            for each in zip(self._queued, ours.items, theirs.items, strict=True):
                self._check(*each)
        elif not (ours and self._are_alike(name, ours, theirs)):
            raise Difference(f"{command}\n ours: {ours}\nRedis: {theirs}")
        elif theirs.head == b"+QUEUED":
            self._queued.append(command)
        elif (name, theirs.head) == (b"MULTI", b"+OK"):
            self._queued = []

    def _are_alike(self, name, ours, theirs):
        seconds = time.monotonic() - self._started + 0.002
        if name == b"TIME" and ours.head == theirs.head == b"*2":
            return abs(_unix_time(ours) - _unix_time(theirs)) <= seconds
        if name in _PER_SECOND and ours.kind == theirs.kind == b":":
            one, other = int(ours.head[1:]), int(theirs.head[1:])
            if min(one, other) >= 0:
                # A node keeps times as floats, which at the end of time are seconds apart.
                return abs(one - other) <= seconds * _PER_SECOND[name] + 1 + other / 2**50
        return _normalised(name, ours) == _normalised(name, theirs)


def _normalised(name, reply):
    match name, reply.kind:
        case b"KEYS", b"*":
            return reply._replace(items=sorted(reply.items))
        case b"SCAN", b"*":
            cursor, keys = reply.items
            return reply._replace(items=(cursor, _normalised(b"KEYS", keys)))
        case b"HELLO", b"*" | b"%":
            items = list(reply.items)
            for at in range(0, len(items), 2):
                if items[at].body in (b"id", b"version"):
                    items[at + 1] = Reply(items[at + 1].kind)
            return reply._replace(items=items)
        case b"CLIENT", b":":
            return Reply(reply.kind)
        case b"INFO", b"$" | b"=":
            return Reply(reply.kind, reply.body.partition(b"\r\n")[0])
    return reply


def _unix_time(reply):
    seconds, microseconds = (int(item.body) for item in reply.items)
    return seconds + microseconds / 10**6


def _walk(connection, options):
    found, cursor = set(), b"0"
    while True:
        following, keys = connection.ask(b"SCAN", cursor, *options).items
        found.update(key.body for key in keys.items)
        if (cursor := following.body) == b"0":
            return found
