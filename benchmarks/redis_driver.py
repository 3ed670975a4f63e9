"""Keeping a Redis server busy with requests that are built beforehand, and checking every reply."""

import contextlib
import itertools
import random
import socket
from collections.abc import Sequence
from time import perf_counter
from typing import NamedTuple

import redis

from benchmarks import servers
from benchmarks.figures import check
from benchmarks.redis_work import Visit, Work
from rjcache._tools.chaos.redis_wire import encoded

# Each shape's connections times its depth divides this, so that a key keeps to one connection.
_KEYS = 9600
_SPELLINGS = (str.upper, str.lower, str.capitalize)
_PREPARED_AT_ONCE = 400


class Shape(NamedTuple):
    connections: int
    # How many keys each connection visits in one pipeline.
    depth: int


class _Pipeline(NamedTuple):
    request: bytes
    replies: bytes


class Plan:
    """The same for every server. In each *wave*, every connection sends one pipeline."""

    def __init__(self, work: Work, shape: Shape, visits: int) -> None:
        self.work, self.shape = work, shape
        self.visits_a_wave = shape.connections * shape.depth
        assert _KEYS % self.visits_a_wave == 0
        waves = max(1, visits // self.visits_a_wave)
        self._rng = random.Random(0)
        visits = waves * self.visits_a_wave
        count = visits if work.uses_up_keys else min(visits, _KEYS)
        self._keys = [f"key:{self._rng.randbytes(6).hex()}" for _ in range(count)]
        self.commands_a_wave = self.visits_a_wave * len(work.commands(self._visit(0)))
        self.preparations = [
            [*map(encoded, work.preparation(self._visit(at)))] for at in range(count)
        ]
        self.waves = [
            [self._pipeline(wave * shape.connections + at) for at in range(shape.connections)]
            for wave in range(waves)
        ]

    def _pipeline(self, number: int) -> _Pipeline:
        visits = map(self._visit, range(number * self.shape.depth, (number + 1) * self.shape.depth))
        asked = [command for visit in visits for command in self.work.commands(visit)]
        request = b"".join(encoded(command.words) for command in asked)
        return _Pipeline(request, b"".join(command.reply for command in asked))

    def _visit(self, serial: int) -> Visit:
        laps, place = divmod(serial, len(self._keys))
        connection = serial // self.shape.depth % self.shape.connections
        spell = _SPELLINGS[connection % len(_SPELLINGS)]
        return Visit(self._keys[place], laps + 1, spell, self._rng, self._keys)


class Turn(NamedTuple):
    microseconds_a_command: float
    # The share of the time for which the server was on the CPU.
    busy: float


class Driver:
    """Plays one plan to one server, time after time. It must be alone in using the server."""

    def __init__(self, plan: Plan, server: servers.Servers) -> None:
        self._plan = plan
        self._pids = server.pids
        # Only the keys that a turn reached need to be readied for the next.
        self._visited = len(plan.preparations)
        (address,) = server.addresses
        if plan.work.script:
            with contextlib.closing(redis.Redis(*address)) as client:
                client.script_load(plan.work.script)
        self._sockets = [servers.connect(address) for _ in range(plan.shape.connections)]

    def close(self) -> None:
        for each in self._sockets:
            each.close()

    def take_turn(self, seconds: float) -> Turn:
        """It ends sooner if the plan does."""
        self._prepare([*itertools.chain.from_iterable(self._plan.preparations[: self._visited])])
        start, before = perf_counter(), servers.cpu_seconds(self._pids)
        waves = self._play(start + seconds)
        cpu, took = servers.cpu_seconds(self._pids) - before, perf_counter() - start
        self._visited = waves * self._plan.visits_a_wave
        return Turn(cpu / (waves * self._plan.commands_a_wave) * 1e6, cpu / took)

    def _prepare(self, commands: Sequence[bytes]) -> None:
        with self._sockets[0].makefile("rb") as replies:
            for first in range(0, len(commands), _PREPARED_AT_ONCE):
                batch = commands[first : first + _PREPARED_AT_ONCE]
                self._sockets[0].sendall(b"".join(batch))
                for _ in batch:
                    if not (reply := replies.readline()).startswith((b"+", b":")):
                        check(reply, "a key to be readied")

    def _play(self, end: float) -> int:
        """Each connection sends as soon as it has its replies. Returns how many waves were sent."""
        waves, sent = self._plan.waves, 1
        for each, pipeline in zip(self._sockets, waves[0], strict=True):
            each.sendall(pipeline.request)
        while sent < len(waves) and perf_counter() < end:
            for each, last, new in zip(self._sockets, waves[sent - 1], waves[sent], strict=True):
                _expect(each, last.replies)
                each.sendall(new.request)
            sent += 1
        for each, last in zip(self._sockets, waves[sent - 1], strict=True):
            _expect(each, last.replies)
        return sent


def _expect(connection: socket.socket, replies: bytes) -> None:
    if (found := connection.recv(len(replies), socket.MSG_WAITALL)) != replies:
        for line, due in itertools.zip_longest(found.split(b"\n"), replies.split(b"\n")):
            check(line, due)
