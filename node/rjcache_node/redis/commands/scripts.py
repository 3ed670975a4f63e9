# cython: annotation_typing=False
"""EVAL and SCRIPT, at the node that takes them. This is compiled where there is a compiler.

A key's home is always sent the script itself, and so never lacks it.
"""

from collections.abc import Sequence
from functools import partial

from rjcache_node.core.commands.arguments import Words, option
from rjcache_node.core.commands.command import Command
from rjcache_node.core.commands.table import COMMANDS
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import Refusal
from rjcache_node.core.scripts.library import Library, digest_of
from rjcache_node.core.scripts.running import Scripts, keys_of
from rjcache_node.redis.cluster import Cluster
from rjcache_node.redis.session import Session
from rjcache_node.redis.steps import Job, OnKey, Step, Steps

_EVAL, _EVAL_RO = COMMANDS[b"EVAL"], COMMANDS[b"EVAL_RO"]
_DIGEST_SIZE = 40


def evaluate(session: Session, command: Command, words: Words) -> Step | Steps:
    try:
        return step_for(session, command, words, session.host.node.scripts.library)
    except Refusal:
        if (fetching := fetch_for(session, command, words)) is None:
            raise
    return _after(fetching, session, command, words)


def fetch_for(session: Session, command: Command, words: Words) -> Job | None:
    """What must come first, if this is an EVALSHA of a script that only other nodes may have."""
    scripts = session.host.node.scripts
    if command.function or not scripts.is_on or len(words[1]) != _DIGEST_SIZE:
        return None
    digest = words[1].lower()
    return _fetch([digest]) if scripts.library.find(digest) is None else None


def step_for(session: Session, command: Command, words: Words, sent: Library) -> OnKey | Job:
    """An EVAL's script is kept in `sent`. Raises `Refusal`."""
    scripts: Scripts = session.host.node.scripts
    scripts.check_on()
    if command.function:
        keys = keys_of(words)
        scripts.compile(words[1])
        sent.keep(words[1], is_loaded=False)
    else:
        keys = keys_of(words) if len(words[1]) == _DIGEST_SIZE else []
        digest = _as_digest(words[1])
        source = scripts.library.find(digest)
        if source is None and (source := sent.find(digest)) is None:
            raise Refusal("No matching script. Please use EVAL.", "NOSCRIPT")
        command = _EVAL if command.writes else _EVAL_RO
        words = [command.name, source, *words[2:]]
    if len(keys) > 1 and len(set(keys)) > 1:
        cause = f"a script may have one key, and this has {len(set(keys))}; nothing was changed"
        raise session.refuse("a script on several keys", cause)
    if keys:
        return OnKey(session.key(keys[0]), command, words)
    return partial(_run_here, session, command, words)


def load(session: Session, words: Words) -> Step:
    source, scripts = words[2], session.host.node.scripts
    scripts.check_on()
    scripts.compile(source)
    scripts.library.keep(source, is_loaded=True)

    async def job(cluster: Cluster) -> bytes:
        await cluster.node.script_sharing.spread(source)
        return replies.bulk(digest_of(source))

    return job


def exists(session: Session, words: Words) -> Step:
    scripts = session.host.node.scripts
    scripts.check_on()

    async def job(cluster: Cluster) -> bytes:
        found = bytearray(replies.array_header(len(words) - 2))
        async for part in cluster.in_turns(given := words[2:]):
            digests = list(map(_as_digest, given[part]))
            if missing := [each for each in digests if scripts.library.find(each) is None]:
                await cluster.node.script_sharing.fetch(missing)
            for digest in digests:
                found += replies.ZERO if scripts.library.find(digest) is None else replies.ONE
        return bytes(found)

    return job


def flush(session: Session, words: Words) -> Step:
    if len(words) > 3 or not {b"SYNC", b"ASYNC"}.issuperset(map(option, words[2:])):
        raise Refusal("SCRIPT FLUSH only support SYNC|ASYNC option")

    async def job(cluster: Cluster) -> bytes:
        await cluster.node.script_sharing.flush()
        return replies.OK

    return job


def kill(session: Session, words: Words) -> Step:
    """A script is stopped by its limits before a node reads another command."""
    raise Refusal("No scripts in execution right now.", "NOTBUSY")


async def _run_here(session: Session, command: Command, words: Words, cluster: Cluster) -> bytes:
    await cluster.turns.give_way()
    return session.apply_here(command, words)


def _as_digest(given: bytes) -> bytes:
    """One that is too long stays so, but is not copied whole."""
    return given[: _DIGEST_SIZE + 1].lower()


def _fetch(digests: Sequence[bytes]) -> Job:
    async def job(cluster: Cluster) -> bytes:
        await cluster.node.script_sharing.fetch(digests)
        return b""

    return job


def _after(fetching: Job, session: Session, command: Command, words: Words) -> Steps:
    yield fetching
    try:
        yield step_for(session, command, words, session.host.node.scripts.library)
    except Refusal as refusal:
        yield refusal.reply
