# cython: annotation_typing=False
"""Commands on several keys. Each key is atomic at its home, and the command as a whole is not.

This is compiled where there is a compiler.
"""

from collections.abc import Iterator
from functools import partial

from rjcache._core import limits
from rjcache_node.core.commands.arguments import Words, wrong_arity
from rjcache_node.core.commands.command import Command
from rjcache_node.core.commands.table import COMMANDS
from rjcache_node.redis.cluster import Cluster, Reply
from rjcache_node.redis.session import Session, qualified
from rjcache_node.redis.steps import OnKey, Step, Steps, Values
from rjcache_node.redis.totals import Total

MGET = COMMANDS[b"MGET"]
# An MGET of more keys does not join a wave, which would hold too much for too long.
FEW_KEYS = 128
_MAX_KEY = limits.MAX_KEY


def plan(session: Session, command: Command, words: Words) -> Step | Steps:
    check(command, words)
    prefix = session.prefix
    if command is not MGET:
        return _one_by_one(prefix, command, words)
    if len(words) - 1 > FEW_KEYS:
        return partial(_get_many, prefix, words[1:], session.nil)
    return Values(_qualify_all(prefix, words[1:]))


def check(command: Command, words: Words) -> None:
    """Before any key is touched, so that a bad one refuses the whole command."""
    if (len(words) - 1) % command.key_step:
        raise wrong_arity(command.name.lower().decode())
    for given in command.keys_in(words):
        if not 0 < len(given) <= _MAX_KEY:
            qualified(b"", given)


def parts_of(command: Command, words: Words) -> Iterator[Words]:
    """The same command, for each of its keys."""
    for at in range(1, len(words), command.key_step):
        yield [words[0], *words[at : at + command.key_step]]


def _one_by_one(prefix: bytes, command: Command, words: Words) -> Steps:
    total = Total(command)
    for part in parts_of(command, words):
        yield OnKey(prefix + part[1], command, part, total)
    yield total


def _qualify_all(prefix: bytes, names: Words) -> list[bytes]:
    return [prefix + given for given in names]


async def _get_many(prefix: bytes, names: Words, nil: bytes, cluster: Cluster) -> Reply:
    keys: list[bytes] = []
    async for part in cluster.in_turns(names):
        keys += _qualify_all(prefix, names[part])
    return await cluster.get_many(keys, nil)
