# cython: annotation_typing=False
"""Running a script on its key, and what its calls may do. This is compiled if it can be."""

from rjcache_node.core.commands.arguments import Words, integer, word
from rjcache_node.core.commands.command import Scope
from rjcache_node.core.commands.key_state import KeyState, OverTheLimit
from rjcache_node.core.commands.refused import Refusals, why_lacking
from rjcache_node.core.commands.table import CONTAINERS, look_up
from rjcache_node.core.lua.sandbox import Call, Sandbox, ScriptRefused, forbids_writes
from rjcache_node.core.resp.replies import Refusal, error, quoted
from rjcache_node.core.scripts.library import Library

_SCRIPT = Scope.SCRIPT
_UNKNOWN = "Unknown Redis command called from script"
_WRONG_ARITY = error("Wrong number of args calling Redis command from script")
_NOT_ALLOWED = error("This Redis command is not allowed from script")
_READ_ONLY = error("Write commands are not allowed from read-only scripts.")
# Nothing interrupts a command, and no limit on Lua counts the copies that it makes.
_LARGEST_VALUE = 4 * 2**20
_TOO_LARGE = "Script went over its limit of 4 MiB for a value; nothing was changed"


def keys_of(words: Words) -> Words:
    """The keys that an EVAL declares. Raises `Refusal`."""
    if (count := integer(words[2])) > len(words) - 3:
        raise Refusal("Number of keys can't be greater than number of args")
    if count < 0:
        raise Refusal("Number of keys can't be negative")
    return words[3 : 3 + count]


class Scripts:
    def __init__(self, node_id: str, seed: int, refusals: Refusals, *, is_on: bool) -> None:
        self.is_on = is_on
        self.library = Library()
        self._node_id = node_id
        self._refusals = refusals
        self._sandbox = Sandbox(seed)

    def check_on(self) -> None:
        if not self.is_on:
            cause = (
                f"node {self._node_id} runs no scripts: it has --no-scripts, or no --redis-listen"
            )
            raise self._refusals.note("a script, with scripts off", Refusal(cause))

    def compile(self, source: bytes) -> None:
        """Raises `Refusal` if it cannot be run."""
        try:
            self._sandbox.check(source)
        except ScriptRefused as refused:
            raise Refusal(str(refused)) from None

    def run(self, key: KeyState, words: Words, may_write: bool) -> bytes:
        """If it raises `Refusal`, the key is as it was."""
        self.check_on()
        source, keys, protocol = words[1], keys_of(words), key.protocol
        calls = _Calls(key, keys[:1], may_write and not forbids_writes(source), self._refusals)
        largest, key.largest_handled = key.largest_handled, _LARGEST_VALUE
        room, key.largest_reply = key.largest_reply, _LARGEST_VALUE
        try:
            return self._sandbox.run(source, keys, words[3 + len(keys) :], protocol, calls.begin)
        except (ScriptRefused, OverTheLimit) as refused:
            calls.undo()
            refusal = Refusal(str(refused) or _TOO_LARGE)
            raise self._refusals.note("a script over its limits", refusal) from None
        except Refusal:
            calls.undo()
            raise
        finally:
            key.largest_handled, key.largest_reply = largest, room
            key.speak(protocol)


class _Calls:
    """Those of one script."""

    def __init__(self, key: KeyState, declared: Words, may_write: bool, refusals: Refusals) -> None:
        self._key = key
        self._declared = declared
        self._may_write = may_write
        self._refusals = refusals
        self._before = key.snapshot()

    def begin(self) -> Call:
        self.undo()
        return self.call

    def undo(self) -> None:
        self._key.restore(self._before)

    def call(self, words: Words, protocol: int) -> bytes:
        return self._call(words, protocol)

    def _call(self, words: Words, protocol: int) -> bytes:
        command = look_up(words)
        if command is None:
            self._refusals.unknown(words)
            return _reply_to_unknown(words)
        if not command.takes(len(words)):
            return _WRONG_ARITY
        if command.function is None or command.scope is _SCRIPT:
            if command.scope is Scope.CLUSTER:
                self._refusals.count(f"{command.name.decode()} in a script")
            return _NOT_ALLOWED
        if command.writes and not self._may_write:
            return _READ_ONLY
        self._check_keys(command.keys_in(words))
        self._key.speak(protocol)
        return command.apply(self._key, words)

    def _check_keys(self, names: Words) -> None:
        for name in names:
            if name not in self._declared:
                cause = f"a script may use only the one key that it declares, not '{quoted(name)}'"
                refusal = Refusal(f"{cause}; nothing was changed")
                raise self._refusals.note("a script on an undeclared key", refusal)
        # An MGET may name the key many times over.
        if len(names) > 1 and not self._key.type and len(names) * self._key.size > _LARGEST_VALUE:
            raise OverTheLimit


def _reply_to_unknown(words: Words) -> bytes:
    if len(words) == 1 and word(words[0]) in CONTAINERS:
        return _WRONG_ARITY
    reason = why_lacking(words[0])
    return error(f"{_UNKNOWN}, '{quoted(words[0])}': {reason}" if reason else _UNKNOWN)
