# cython: annotation_typing=False
"""A row of the table of commands. This is compiled where there is a compiler."""

from collections.abc import Callable
from enum import Enum, auto

from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.commands.arguments import NOT_AN_INTEGER, OVERFLOW, Words
from rjcache_node.core.commands.key_state import CannotWrite, KeyState
from rjcache_node.core.resp.replies import Refusal, error

_CANNOT_WRITE = {
    pb.OUTCOME_NOT_INTEGER: error(NOT_AN_INTEGER),
    pb.OUTCOME_OVERFLOW: error(OVERFLOW),
    pb.OUTCOME_TOO_LARGE: error(
        "the value is over its node's limit, and was not stored: "
        "store less, or raise the nodes' --max-value and --max-memory"
    ),
}


class Scope(Enum):
    """What a command is about, and so where it is carried out."""

    # At the key's home.
    KEY = auto()
    # It is split into one command for each key. Its function is for words that all name one key.
    KEYS = auto()
    # At the home of its key, or where it arrives if it has none.
    SCRIPT = auto()
    # Where it arrives.
    NODE = auto()
    # It asks every node.
    CLUSTER = auto()


class Command:
    def __init__(
        self,
        name: str,
        arity: int,
        scope: Scope,
        function: Callable[[KeyState, Words], bytes] | None = None,
        *,
        writes: bool = False,
        first_key: int = 1,
        key_step: int = 1,
        is_slow: bool = False,
        needs_runs: bool = False,
        returns_value: bool = False,
    ) -> None:
        """One with no `function` is about a connection or a node, and `redis/commands` has it."""
        self.name = name.encode()
        # The number of its words, with its name. If negative, the fewest.
        self.arity = arity
        self.scope = scope
        self.function = function
        self.writes = writes
        has_keys = scope in (Scope.KEY, Scope.KEYS)
        self.first_key = first_key if has_keys else 0
        self.last_key = -1 if scope is Scope.KEYS else self.first_key
        self.key_step = key_step if has_keys else 0
        # It can take milliseconds, so others get a chance after it.
        self.is_slow = is_slow
        # No operation spells it, so a home that takes no runs cannot serve it.
        self.needs_runs = needs_runs
        # Its reply can be as large as a value.
        self.returns_value = returns_value
        # The table sets these: its place there, and the type or topic that it is listed under.
        self.number, self.group = 0, ""

    def takes(self, count: int) -> bool:
        """Whether it may have so many words."""
        return count == self.arity or 0 < -self.arity <= count

    def has_one_key(self, count: int) -> bool:
        """Whether, with so many words, it has exactly one key, at `first_key`."""
        return self.last_key > 0 or (self.last_key < 0 and count == 1 + self.key_step)

    def keys_in(self, words: Words) -> Words:
        if self.last_key < 0:
            return words[self.first_key :: self.key_step]
        return [words[self.first_key]] if self.first_key else []

    def apply(self, key: KeyState, words: Words) -> bytes:
        """The reply, which may be an error."""
        if self.function is None:
            return error(f"{self.name.decode()} is not a command on a key")
        try:
            return self.function(key, words)
        except Refusal as refusal:
            return refusal.reply
        except CannotWrite as cannot:
            return _CANNOT_WRITE[cannot.outcome]
