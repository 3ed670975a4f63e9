# cython: annotation_typing=False
"""Runs scripts in a Lua state that holds no Python object.

A script is a coroutine, which yields to ask for a command and is resumed with the reply.
`driver.lua` is the other side of that exchange. This is compiled where there is a compiler.
"""

import hashlib
from collections.abc import Callable
from importlib import resources
from typing import Any, NamedTuple

from rjcache_node.core.lua.source import printable, split_shebang, without_tail_calls

_PACKAGE = __name__.rpartition(".")[0]
_KIB = 1024
_MIB = 1024 * _KIB

MAX_SOURCE = 128 * _KIB
_MAX_CPU_SECONDS = 0.020
# Two things that nothing can interrupt: handing Lua its keys and arguments, and compiling the end
# of a loop, which takes time by the square of its `break` statements.
_MAX_INPUTS = 50_000
_MAX_BREAKS = 2_000
_MAX_CACHED_BYTES = 2 * _MIB
# A heap that a script leaves larger than this is collected at once.
_MAX_IDLE_HEAP = 512 * _KIB
# Roughly what Lua spends on a string in a table, and Python on a cached script, beyond the bytes.
_STRING_OVERHEAD = 40
_SCRIPT_OVERHEAD = 300
_NO_LIMIT = 0
# More arguments go to Lua in a table, which costs more to make but is not bound by its stack.
_FEW_ARGUMENTS = 100

# From a command's words and the script's version of RESP, to the command's reply.
Call = Callable[[list[bytes], int], bytes]
_Compiler = Callable[[bytes], tuple[bytes, bytes, bool]]


class ScriptRefused(Exception):
    """A script was not run, or was stopped. The caller discards its changes."""


class _Tier(NamedTuple):
    heap: int
    instructions_per_check: int


# One instruction can take as long as its strings are large, so the larger the heap, the more often
# the clock must be read. That is slow, so a script starts with a small heap, and is run again with
# the next if that was too little.
_TIERS = (_Tier(1 * _MIB, 48), _Tier(4 * _MIB, 12), _Tier(16 * _MIB, 3))


class _Script(NamedTuple):
    bytecode: bytes
    sha: bytes


class _HeapFull(Exception):
    pass


def forbids_writes(source: bytes) -> bool:
    """Whether the script's shebang is valid and has the flag `no-writes`."""
    if not source.startswith(b"#!"):
        return False
    try:
        flags, _ = split_shebang(source)
    except ValueError:
        return False
    return b"no-writes" in flags


class Sandbox:
    def __init__(self, seed: int) -> None:
        # Each run takes the next seed, so those of two sandboxes must start far apart.
        self._seed = int.from_bytes(hashlib.sha256(b"%d" % seed).digest()[:6])
        self._compiler: _Compiler | None = None
        self._state: _LuaState | None = None
        self._scripts: dict[bytes, _Script] = {}
        self._cached_bytes = 0

    def check(self, source: bytes) -> None:
        """Raise ScriptRefused unless the script compiles."""
        self._compiled(source)

    def run(
        self,
        source: bytes,
        keys: list[bytes],
        arguments: list[bytes],
        protocol: int,
        begin: Callable[[], Call],
    ) -> bytes:
        """The script's reply, for a client of this version of RESP.

        Each attempt starts with `begin`, which must undo the one before.
        """
        script = self._compiled(source)
        if len(keys) + len(arguments) > _MAX_INPUTS:
            raise _over_limit(f"{_MAX_INPUTS} keys and arguments")
        if self._state is None:
            self._state = _LuaState()
        state = self._state
        self._seed += 1
        for tier in _TIERS:
            try:
                return state.run(script, keys, arguments, protocol, self._seed, tier, begin())
            except _HeapFull:
                continue
            finally:
                state.tidy()
        raise _over_limit(f"{_TIERS[-1].heap // _MIB} MiB of memory")

    def _compiled(self, source: bytes) -> _Script:
        if script := self._scripts.get(source):
            return script
        script = _Script(self._compile(source), _sha1_hex(source))
        size = len(source) + len(script.bytecode) + _SCRIPT_OVERHEAD
        if self._cached_bytes + size > _MAX_CACHED_BYTES:
            self._scripts.clear()
            self._cached_bytes = 0
        self._scripts[source] = script
        self._cached_bytes += size
        return script

    def _compile(self, source: bytes) -> bytes:
        if len(source) > MAX_SOURCE:
            raise ScriptRefused(f"Script is longer than the limit of {MAX_SOURCE // _KIB} KiB")
        if source.count(b"break") > _MAX_BREAKS:
            raise ScriptRefused(f"Script has 'break' more than the limit of {_MAX_BREAKS} times")
        try:
            _, code = split_shebang(source)
        except ValueError as error:
            raise ScriptRefused(str(error)) from None
        bytecode, problem = self._to_bytecode(code)
        if not bytecode:
            raise ScriptRefused(f"Error compiling script (new function): {printable(problem)}")
        if (rewritten := without_tail_calls(code)) == code:
            return bytecode
        # The added calls can take a script over one of the compiler's limits.
        return self._to_bytecode(rewritten)[0] or bytecode

    def _to_bytecode(self, code: bytes) -> tuple[bytes, bytes]:
        """The bytecode, or none and the reason."""
        self._compiler = self._compiler or _new_lua().execute(_read("compiler.lua"))
        bytecode, problem, loaded_ffi = self._compiler(code)
        if loaded_ffi:
            self._compiler = None
            return b"", b"user_script: malformed number ending in 'LL' or 'i'"
        return bytecode, problem


class _LuaState:
    """lupa cannot survive running out of memory as it hands a value to Lua, so room for each is
    checked beforehand."""

    def __init__(self) -> None:
        from lupa.luajit21 import LuaMemoryError

        self._memory_error = LuaMemoryError
        self._lua = _new_lua()
        register = self._lua.eval(
            "function(name, code) package.preload[name] = assert(load(code, '=sandbox')) end"
        )
        for file in resources.files(_PACKAGE).iterdir():
            if file.name.endswith(".lua"):
                register(file.name.removesuffix(".lua").encode(), file.read_bytes())
        driver = self._lua.eval("require 'driver'")
        self._start, self._resume = driver[b"start"], driver[b"resume"]
        self._collect = driver[b"collect"]
        self._used = self._lua.get_memory_used
        self._heap = _NO_LIMIT

    def run(
        self,
        script: _Script,
        keys: list[bytes],
        arguments: list[bytes],
        protocol: int,
        seed: int,
        tier: _Tier,
        call: Call,
    ) -> bytes:
        self._limit_heap(tier.heap)
        size = len(script.bytecode)
        for word in keys + arguments:
            size += len(word) + _STRING_OVERHEAD
        self._check_room(size)
        if len(keys) <= 1 and len(arguments) <= _FEW_ARGUMENTS:
            inputs = [keys[0] if keys else None, *arguments]
        else:
            inputs = [self._lua.table_from(keys), self._lua.table_from(arguments)]
        seconds = _MAX_CPU_SECONDS if tier is _TIERS[0] else None
        settings = protocol, seed, seconds, tier.instructions_per_check
        try:
            return self._serve(self._start(*script, *settings, *inputs), call)
        except self._memory_error:
            raise _HeapFull from None

    def tidy(self) -> None:
        if self._used() > _MAX_IDLE_HEAP:
            self._limit_heap(_NO_LIMIT)
            self._collect(_MAX_IDLE_HEAP)

    def _serve(self, asked: tuple[Any, ...], call: Call) -> bytes:
        while True:
            event, detail = asked[0], asked[1]
            if event == b"command":
                answer = call(list(asked[2:]), detail)
            elif event == b"reply":
                return bytes(detail)
            elif event == b"sha1":
                answer = _sha1_hex(detail)
            elif detail == b"memory":
                raise _HeapFull
            else:
                raise _over_limit(f"{_MAX_CPU_SECONDS * 1000:.0f} ms of CPU time")
            self._check_room(len(answer))
            asked = self._resume(answer)

    def _limit_heap(self, size: int) -> None:
        if size != self._heap:
            self._heap = size
            self._lua.set_max_memory(size)

    def _check_room(self, size: int) -> None:
        # A new string can double Lua's table of them, which then takes under half as much again.
        # And one that Lua builds needs twice its size: the tiers count on none being longer.
        if self._used() * 3 // 2 + 2 * size > self._heap:
            raise _HeapFull


def _new_lua() -> Any:
    try:
        from lupa.luajit21 import LuaRuntime
    except ImportError as error:
        raise ScriptRefused(f"this node runs no scripts, as it lacks LuaJIT: {error}") from None

    # Without `max_memory` here, no limit could be set later.
    return LuaRuntime(
        encoding=None, register_eval=False, register_builtins=False, max_memory=_NO_LIMIT
    )


def _read(name: str) -> bytes:
    return resources.files(_PACKAGE).joinpath(name).read_bytes()


def _sha1_hex(text: bytes) -> bytes:
    return hashlib.sha1(text, usedforsecurity=False).hexdigest().encode()


def _over_limit(limit: str) -> ScriptRefused:
    return ScriptRefused(f"Script went over its limit of {limit}; nothing was changed")
