# cython: annotation_typing=False
"""What a command comes to, for a wave to carry out. This is compiled where there is a compiler."""

from collections.abc import Awaitable, Callable, Generator
from typing import Any, TypeGuard

from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.commands.command import Command
from rjcache_node.redis.run import Run
from rjcache_node.redis.totals import Total


class OnKey:
    """A command on one key. With a total, its reply goes to that and not to the caller."""

    def __init__(
        self, key: bytes, command: Command, words: Words, total: Total | None = None
    ) -> None:
        self.key, self.command, self.words, self.total = key, command, words, total


class InRun:
    """The next command of a run that has been put together already, as in a transaction."""

    def __init__(self, run: Run, total: Total | None = None) -> None:
        self.run, self.total = run, total
        # The share of the transaction's steps that end with this one.
        self.progress = 0.0


class Values:
    """An MGET of a few keys, outside a transaction. They all go in one wave."""

    def __init__(self, keys: list[bytes]) -> None:
        self.keys = keys


# It is given the `Cluster`. It has many keys or a large reply, so nothing runs beside it.
Job = Callable[[Any], Awaitable[Any]]
# Bytes are a reply that needs nothing of the cluster. None ends the wave, so what follows it comes
# after all the replies before it, and after other callers have had a chance.
Step = bytes | OnKey | InRun | Values | Total | Job | None
# A command of several steps.
Steps = Generator[Step, None, None]


def are_steps(planned: Step | Steps) -> TypeGuard[Steps]:
    # A compiled generator is not of Python's own type.
    return not isinstance(planned, bytes) and hasattr(planned, "__next__")
