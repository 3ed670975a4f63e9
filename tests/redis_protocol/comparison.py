"""Sends the same commands to a node and to Redis, and fails at the first reply that differs."""

import random
import time

from tests.redis_protocol import open_answers
from tests.redis_protocol.random_collection_commands import filling
from tests.redis_protocol.random_commands import DATABASES, RandomCommands
from tests.redis_protocol.random_key_commands import TYPES, key_arguments
from tests.redis_protocol.random_words import RandomWords
from tests.redis_protocol.wire import Connection, Reply, as_array, as_line, pages

_BATCHES = 20
_PER_SECOND = {b"TTL": 1, b"PTTL": 1000, b"EXPIRETIME": 1, b"PEXPIRETIME": 1000}


class Difference(AssertionError):
    pass


def compare_seed(main_type, seed, our_address, their_address):
    dice = random.Random(f"{main_type} {seed}")
    words = RandomWords(dice, main_type)
    words.scores_are_equal = seed % 3 == 2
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
            pair.scan([b"SCAN"], b"MATCH", words.pattern(), b"COUNT", b"%d" % dice.randint(1, 3))
            pair.send([[b"PTTL", key] for (key,) in pair.scan([b"SCAN"])])
            for type_ in TYPES:
                keys = pair.scan([b"SCAN"], b"TYPE", type_.encode())
                pair.send([open_answers.read_whole(type_, key) for (key,) in keys])
        pair.send([*dice.choice([[], [[b"MULTI"]]]), [b"QUIT", *dice.choice([[], [b"now"]])]])
        assert (ours.read(), theirs.read()) == (None, None)


def compare_every_command(type_, seed, our_address, their_address):
    """Each meets a new key of the type that has a TTL, and then no key."""
    words = RandomWords(random.Random(f"{type_} {seed}"), type_)
    words.scores_are_equal = seed % 3 == 1
    looks = [[b"TYPE", b"key"], [b"TTL", b"key"], open_answers.read_whole(type_, b"key")]
    with Connection(our_address) as ours, Connection(their_address) as theirs:
        pair = Pair(ours, theirs)
        pair.send([[b"FLUSHALL"], [b"HELLO", b"%d" % (2 + seed % 2)]])
        for name, arguments in key_arguments(words, lambda: b"key").items():
            for start in ([filling(words, b"key"), [b"EXPIRE", b"key", b"5000"]], []):
                command = words.command(name, arguments(), extra=["extra"])
                pair.send([*start, *open_answers.in_step(command), *looks, [b"DEL", b"key"]])


class Pair:
    def __init__(self, ours, theirs):
        self._ours, self._theirs = ours, theirs
        self._started = time.monotonic()
        self._queued = []
        # Redis's reply to the command before the one that is being checked.
        self._previous = None
        self._last_pop = None
        # From then on, a hash's order is open, and so is the sign of a zero score.
        self.has_been_large = False

    def send(self, commands, encode=as_array):
        """All in one write. Gives Redis's replies."""
        data = b"".join(map(encode, commands))
        self._ours.send(data)
        self._theirs.send(data)
        # All are read first, so that a failure leaves nothing running to spoil the next test.
        answered = [(command, self._ours.read(), self._theirs.read()) for command in commands]
        for each in answered:
            self._check(*each)
        return [theirs for _, _, theirs in answered]

    def scan(self, start, *options):
        """Each server has its own cursors, so only the whole walks can be compared."""
        ours, theirs = _walk(self._ours, start, options), _walk(self._theirs, start, options)
        if ours != theirs:
            raise Difference(f"{start} {options}\n ours: {ours - theirs}\nRedis: {theirs - ours}")
        return sorted(theirs)

    def follow_our_pop(self):
        """Leaves Redis's set as if the last SPOP had chosen what ours did."""
        if self._last_pop:
            (key, ours, theirs), self._last_pop = self._last_pop, None
            assert self._theirs.ask(b"SADD", key, *theirs).head == b":%d" % len(theirs)
            assert self._theirs.ask(b"SREM", key, *ours).head == b":%d" % len(ours)

    def _check(self, sent, ours, theirs):
        command = open_answers.carried_out(sent)
        name = command[0].upper()
        if name == b"EXEC" and ours and ours.head == theirs.head and theirs.items:
            for each in zip(self._queued, ours.items, theirs.items, strict=True):
                self._check(*each)
        elif not (ours and self._are_alike(command, ours, theirs)):
            raise Difference(f"{sent}\n ours: {ours}\nRedis: {theirs}")
        elif theirs.head == b"+QUEUED":
            self._queued.append(sent)
        elif (name, theirs.head) == (b"MULTI", b"+OK"):
            self._queued = []
        elif name == b"SPOP" and set(ours.texts()) != set(theirs.texts()):
            self._last_pop = command[1], set(ours.texts()), set(theirs.texts())
        self._previous = theirs

    def _are_alike(self, command, ours, theirs):
        name = command[0].upper()
        if ours == theirs:
            return True
        among = self._previous
        if self.has_been_large and name.startswith(b"Z"):
            ours, theirs, among = map(open_answers.without_minus_zero, (ours, theirs, among))
        if open_answers.is_a_choice(name):
            return open_answers.could_be_chosen(command, ours, theirs, among)
        if open_answers.is_in_any_order(name, self.has_been_large):
            return open_answers.in_order(name, ours) == open_answers.in_order(name, theirs)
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
        case b"SCAN" | b"SSCAN", b"*":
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


def _walk(connection, start, options):
    rows = {row for page in pages(connection, start, *options) for row in page}
    if start[0] == b"ZSCAN":
        # Each of Redis's forms has its own spelling for some scores.
        return {(member, float(score)) for member, score in rows}
    return rows
