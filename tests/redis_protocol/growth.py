"""Compares a node with Redis while one collection grows large and shrinks again."""

import random

from tests.redis_protocol.comparison import Pair
from tests.redis_protocol.forms import SCANS, form_of
from tests.redis_protocol.open_answers import in_a_script, prepared, read_whole
from tests.redis_protocol.random_collection_commands import adding
from tests.redis_protocol.random_key_commands import key_arguments, key_weights
from tests.redis_protocol.random_words import RandomWords, encoded
from tests.redis_protocol.wire import Connection

_KEY = b"collection"
# The bytes in a member, and the sizes to reach in turn. Those near a limit are passed slowly.
_PLANS = {
    "in members": (0, [20, 126, 132, 200, 66, 60, 10, 140, 20, 0]),
    "in bytes": (700, [3, 22, 28, 60, 13, 9, 3, 40, 3, 0]),
    "to thousands": (0, [20, 3000, 1500, 20, 0]),
}
# A list's form goes only by its bytes.
_LIST_ITEM_BYTES = {"in members": 180, "to thousands": 10}
# A script is stopped at 20 ms, which reading or adding thousands of members can take.
_MOST_IN_A_SCRIPT = 500
_REMOVALS = {"hash": "HDEL", "set": "SREM", "zset": "ZREM"}


def compare_growth(type_, growth, seed, our_address, their_address):
    """Gives the forms that our collection took, in order."""
    words = RandomWords(random.Random(f"{type_} {growth} {seed}"), type_)
    words.scores_are_equal = seed % 3 == 1
    length, sizes = _PLANS[growth]
    if type_ == "list":
        length = _LIST_ITEM_BYTES.get(growth, length)
    words.members = _members(words, max(sizes) * 5 // 4, length)
    with Connection(our_address) as ours, Connection(their_address) as theirs:
        pair = Pair(ours, theirs)
        pair.has_been_large = True
        pair.send([[b"FLUSHALL"], [b"HELLO", b"%d" % (2 + seed % 2)]])
        collection = _Collection(words, pair)
        forms = []
        for size in sizes:
            for _ in collection.steps_to(size):
                form = form_of(ours, type_, _KEY)
                if form and [form] != forms[-1:]:
                    forms.append(form)
        return forms


def _members(words, count, length):
    """All are numbers or few are, for SORT."""
    styles = words.pick(["{}"], ["{}", "-{}.5", "{}e-1"], ["{}", "m{}", "é{}\r\n", "{}\0z"])
    texts = (words.pick(*styles).format(number + 1) for number in range(count))
    return [encoded(text.zfill(words.dice.randint(length // 2, length * 3 // 2))) for text in texts]


class _Collection:
    def __init__(self, words, pair):
        self._words, self._pair, self._type = words, pair, words.main_type
        self._arguments = key_arguments(words, lambda: _KEY)
        self._weights = key_weights(words)
        # A scan's pages are each server's own, and `_pop` keeps the two in step.
        for name in ("HSCAN", "SSCAN", "ZSCAN", "SPOP"):
            del self._weights[name]
        self._members = []

    def steps_to(self, size):
        """Yields after each change. Random commands run on the way, and may undo any of it."""
        words = self._words
        while gap := size - len(self._members):
            count = min(abs(gap), words.pick(1, abs(gap) // 2 + 1, abs(gap), abs(gap)))
            self._send([self._adding(count) if gap > 0 else self._removing(count)])
            self._read()
            yield
            has_arrived = len(self._members) == size
            self._send([self._any_command() for _ in range(words.pick(2, 6, 12))])
            self._read()
            if self._type == "set" and words.chance(0.3):
                self._pop(words.some(words.count, 0, 1))
            if self._type in SCANS and words.chance(0.2):
                self._scan()
            yield
            if has_arrived:
                return

    def _any_command(self):
        words = self._words
        (name,) = words.dice.choices(list(self._weights), self._weights.values())
        return words.command(name, self._arguments[name](), extra=[_KEY])

    def _adding(self, count):
        words = self._words
        # A list may hold an item twice.
        present = set() if self._type == "list" else set(self._members)
        absent = [each for each in words.members if each not in present]
        return adding(words, _KEY, words.dice.sample(absent, count))

    def _removing(self, count):
        words = self._words
        ways = {
            "zset": [["ZPOPMIN", count], ["ZPOPMAX", count], ["ZREMRANGEBYRANK", -count, -1]],
            "list": [["LPOP", count], ["RPOP", count], ["LTRIM", count, -1], ["LTRIM", 0, ~count]],
        }.get(self._type, [])
        if self._type in _REMOVALS:
            ways.append([_REMOVALS[self._type], *words.dice.sample(self._members, count)])
        name, *arguments = words.pick(*ways)
        return [name, _KEY, *arguments]

    def _send(self, commands):
        """One by one, or as a pipeline, a transaction or scripts."""
        words = self._words
        way = words.pick("alone", "pipeline", "transaction", "scripts")
        commands = [list(map(encoded, command)) for command in commands]
        if way == "scripts":
            commands = [self._scripted(command) for command in commands]
        commands = [each for command in commands for each in prepared(command)]
        if way == "transaction":
            commands = [[b"MULTI"], *commands, [b"EXEC"]]
        for part in [[command] for command in commands] if way == "alone" else [commands]:
            self._pair.send(part)

    def _scripted(self, command):
        is_long = max(len(command), len(self._members)) > _MOST_IN_A_SCRIPT
        # The clocks differ a little, which decides whether Lua rounds the last time past 64 bits.
        reads_milliseconds = command[0].upper() in (b"PTTL", b"PEXPIRETIME")
        if command[1:2] != [_KEY] or is_long or reads_milliseconds:
            return command
        return in_a_script(command, self._words.pick(2, 3))

    def _pop(self, count):
        self._send([["SPOP", _KEY, *count]])
        self._pair.follow_our_pop()
        self._read()

    def _scan(self):
        words = self._words
        match = words.pick([], [b"MATCH", words.pattern(words.member())], [b"MATCH", b"*1*"])
        count = 1 + len(self._members) // words.pick(1, 3, 20)
        self._pair.scan([SCANS[self._type], _KEY], *match, b"COUNT", b"%d" % count)

    def _read(self):
        whole, _ = self._pair.send([read_whole(self._type, _KEY), [b"PTTL", _KEY]])
        if whole.kind == b"-":
            # A command for another type has taken the key.
            self._pair.send([[b"DEL", _KEY]])
            self._members = []
        else:
            width = 2 if self._type in ("hash", "zset") else 1
            self._members = sorted(row[0] for row in whole.rows(width))
