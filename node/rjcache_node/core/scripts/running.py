"""Running a script on its key, and what its calls may do."""

from functools import partial

from rjcache_node.core.commands.arguments import Words, integer, word
from rjcache_node.core.commands.command import Scope
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.commands.refused import Refusals
from rjcache_node.core.commands.table import CONTAINERS, look_up
from rjcache_node.core.lua.sandbox import Call, Sandbox, ScriptRefused, forbids_writes
from rjcache_node.core.resp.replies import Refusal, error, quoted
from rjcache_node.core.scripts.library import Library, digest_of

_UNKNOWN = error("Unknown Redis command called from script")
_WRONG_ARITY = error("Wrong number of args calling Redis command from script")
_NOT_ALLOWED = error("This Redis command is not allowed from script")
_READ_ONLY = error("Write commands are not allowed from read-only scripts.")
# An MGET of one key many times over would otherwise take memory that no limit on Lua counts.
_MOST_READ = 16 * 2**20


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

    def learn(self, source: bytes, *, is_loaded: bool) -> None:
        """Keep it for EVALSHA. Raises `Refusal` if it does not compile."""
        if is_loaded or self.library.find(digest_of(source)) is None:
            try:
                self._sandbox.check(source)
            except ScriptRefused as refused:
                raise Refusal(str(refused)) from None
            self.library.keep(source, is_loaded=is_loaded)

    def run(self, key: KeyState, words: Words, may_write: bool) -> bytes:
        """If it raises `Refusal`, the key is as it was."""
        self.check_on()
        source, keys, protocol, before = words[1], keys_of(words), key.protocol, key.snapshot()
        call = partial(self._call, key, keys[:1], may_write and not forbids_writes(source))

        def begin() -> Call:
            key.restore(before)
            return call

        try:
            return self._sandbox.run(source, keys, words[3 + len(keys) :], protocol, begin)
        except ScriptRefused as refused:
            key.restore(before)
            raise self._refusals.note("a script over its limits", Refusal(str(refused))) from None
        except Refusal:
            key.restore(before)
            raise
        finally:
            key.speak(protocol)

    def _call(
        self, key: KeyState, declared: Words, may_write: bool, words: Words, protocol: int
    ) -> bytes:
        if (command := look_up(words)) is None:
            self._refusals.unknown(words)
            return _WRONG_ARITY if len(words) == 1 and word(words[0]) in CONTAINERS else _UNKNOWN
        if not command.takes(len(words)):
            return _WRONG_ARITY
        if command.function is None or command.scope is Scope.SCRIPT:
            if command.scope is Scope.CLUSTER:
                self._refusals.note(f"{command.name.decode()} in a script", Refusal(""))
            return _NOT_ALLOWED
        if command.writes and not may_write:
            return _READ_ONLY
        names = command.keys_in(words)
        for name in names:
            if name not in declared:
                cause = (
                    f"a script may use only the one key that it declares, and not '{quoted(name)}'"
                )
                refusal = Refusal(f"{cause}; nothing was changed")
                raise self._refusals.note("a script on an undeclared key", refusal)
        if len(names) > 1 and len(names) * key.size > _MOST_READ:
            raise Refusal("the script read more than it has memory for; nothing was changed")
        key.speak(protocol)
        return command.apply(key, words)
