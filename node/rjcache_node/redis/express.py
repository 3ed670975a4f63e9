"""The commonest commands, straight from a connection's bytes into its wave. This is compiled.

One for a key of this node's is carried out on the spot. Any other joins its run as it came.
"""

from typing import Any

import cython
from cython import Py_ssize_t, bint, double, size_t
from cython.cimports.rjcache_node.core.commands.command import Command
from cython.cimports.rjcache_node.core.fast_path.common import (
    ELSEWHERE,
    HERE,
    CommonCommands,
    Place,
)
from cython.cimports.rjcache_node.core.fast_path.compiled import CompiledFastPath
from cython.cimports.rjcache_node.core.fast_path.plain_messages import Span
from cython.cimports.rjcache_node.core.resp.parser import Parser
from cython.cimports.rjcache_node.core.store.packed.records import Bytes
from cython.cimports.rjcache_node.redis.shortcut import Shortcut
from cython.cimports.rjcache_node.redis.wave import Wave

from rjcache_node.core.resp.parser import ARGUMENT_OVERHEAD
from rjcache_node.redis.wave import WAVE_SIZE

_WAVE_SIZE = cython.declare(size_t, WAVE_SIZE)
_ARGUMENT_OVERHEAD = cython.declare(size_t, ARGUMENT_OVERHEAD)


@cython.cclass
class Express(Shortcut):  # type: ignore[misc]
    def __init__(self, fast_path: CompiledFastPath, calls: Any) -> None:
        self._fast_path = fast_path
        self._common = CommonCommands(fast_path)
        self._calls = calls

    @cython.ccall
    def take(
        self, parser: Parser, wave: Wave, prefix: bytes, most: Py_ssize_t, now: object
    ) -> Py_ssize_t:
        common: CommonCommands = self._common
        start: Bytes = parser._data
        namespace: Span = Span(data=prefix, size=len(prefix))
        seconds: double = now  # type: ignore[assignment]
        count: Py_ssize_t = 0
        common.output.size = 0
        while count < most and not parser._missing and wave.size + common.output.size < _WAVE_SIZE:
            rest: Span = Span(data=start + parser._at, size=len(parser._data) - parser._at)
            command: Command | None = common.recognise(rest)
            if command is None or not common.name_keys(namespace):
                break
            place: Place = common.locate(seconds)
            # With replicas a write goes in a message even to this node, which holds the reply.
            if place == HERE and command.writes and self._fast_path._unconfirmed.is_on:
                place = ELSEWHERE
            is_done: bint = (
                place == HERE and not self._is_in(wave) and common.apply(wave.protocol, seconds)
            )
            if not (is_done or self._pass_on(wave, command, rest, place == ELSEWHERE, now)):
                break
            parser._at += common.scanned.size
            self._calls[command.number] += 1
            count += 1
        self._flush(wave)
        parser.drop_parsed()
        return count

    @cython.cfunc
    def _is_in(self, wave: Wave) -> bint:
        """Whether the wave may yet use one of the keys, which this command must not overtake."""
        at: size_t
        for at in range(self._fast_path._request.key_count if wave.by_key or wave.mget_keys else 0):
            key: bytes = self._fast_path._key_at(at)
            if key in wave.by_key or wave.is_in_mget(key):
                return True
        return False

    @cython.cfunc
    def _pass_on(
        self, wave: Wave, command: Command, data: Span, is_elsewhere: bint, now: object
    ) -> bint:
        """False leaves it to the parser."""
        self._flush(wave)
        size: size_t = self._common.scanned.size
        is_added: bint = False
        if self._common.is_mget():
            is_added = self._add_values(wave, now)
        elif is_elsewhere and not self._common.asks_for_old_value():
            key, cell = self._fast_path._key_at(0), self._fast_path._cell_of(0)
            if not wave.is_in_mget(key):
                is_added = wave.join(key, cell, command, data.data[:size], None)
        wave.size += size + _ARGUMENT_OVERHEAD if is_added else 0
        return is_added

    @cython.cfunc
    def _add_values(self, wave: Wave, now: object) -> bint:
        """For an MGET whose keys are not all here."""
        fast_path, common = self._fast_path, self._common
        count: size_t = fast_path._request.key_count
        at: size_t
        keys = [fast_path._key_at(at) for at in range(count)]
        if not wave.may_read_all(keys):
            return False
        seconds: double = now  # type: ignore[assignment]
        is_serving: bint = fast_path._is_serving(seconds)
        fast_path._hash_keys()
        fast_path._prefetch()
        first: Py_ssize_t = len(wave.places)
        for at in range(count):
            if not wave.has_room():
                break
            key: bytes = keys[at]
            # A get overwrites only the request's first key, so the later ones keep their hashes.
            cell: size_t = fast_path._cell_of(at)
            if is_serving and not fast_path._owns(cell) and wave.join_get(key, cell):
                continue
            fast_path._begin_with(Span(data=key, size=len(key)))
            is_here: bint = common.locate(seconds) == HERE and not self._is_in(wave)
            if is_here and common.get(wave.protocol, seconds):
                self._flush(wave)
            else:
                wave.add_get(key, now)
        wave.make_mget(keys, first)
        return True

    @cython.cfunc
    def _flush(self, wave: Wave) -> cython.void:
        output = cython.address(self._common.output)
        if output.size:
            wave.add(output.data[: output.size])
            output.size = 0
