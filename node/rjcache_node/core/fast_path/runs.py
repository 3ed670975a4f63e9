# cython: annotation_typing=False
"""Redis commands on the fast path. This is compiled where there is a compiler.

Each method gives None, with nothing changed, for what it leaves to the general path.
"""

from rjcache_node.core.commands import runs
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.commands.command import Command
from rjcache_node.core.commands.context import Context
from rjcache_node.core.commands.key_state import KeyState, OverTheLimit
from rjcache_node.core.commands.runs import Runner
from rjcache_node.core.fast_path.interface import KeyOpener, TooLargeToLoad

# The header makes a C variable of this.
_MAY_SPILL = runs.MAY_SPILL


class FastRuns:
    def __init__(self, opener: KeyOpener, context: Context) -> None:
        self._open, self._commit = opener.open, opener.commit
        self._key = KeyState(context, opener.load)
        self._runner = Runner(self._key)

    def apply(
        self, name: bytes, command: Command, words: Words, protocol: int, room: int, now: float
    ) -> bytes | None:
        """One command from a caller of this node. `room` is how many bytes its reply may take."""
        key = self._key
        if not self._open(key, name, command.writes, now):
            return None
        if key.protocol != protocol:
            key.speak(protocol)
        key.largest_reply = room
        try:
            reply = command.apply(key, words)
            return reply if len(reply) <= room and self._commit(key, True) else None
        except (TooLargeToLoad, OverTheLimit):
            return None
        finally:
            key.close()

    def run(
        self, name: bytes, commands: list[Words], flags: int, may_write: bool, room: int, now: float
    ) -> list[bytes] | None:
        """As `Runner.run`, for a caller of this node."""
        if not self._open(self._key, name, may_write, now):
            return None
        try:
            replies = self._runner.run(commands, flags, may_write, room)
            return replies if self._commit(self._key, flags & _MAY_SPILL != 0) else None
        except TooLargeToLoad:
            return None
        finally:
            self._key.close()

    def answer(self, name: bytes, encoded: bytes, may_write: bool, now: float) -> bytes | None:
        """As `Runner.answer`, for another node."""
        if not self._open(self._key, name, may_write, now):
            return None
        try:
            replies = self._runner.answer(encoded, may_write)
            may_spill = encoded[0] & _MAY_SPILL != 0
            return replies if replies is not None and self._commit(self._key, may_spill) else None
        except TooLargeToLoad:
            return None
        finally:
            self._key.close()
