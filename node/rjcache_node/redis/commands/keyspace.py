"""Commands on a whole database, which ask every node."""

import asyncio
import re

from rjcache._core.limits import MAX_KEY
from rjcache.v1 import node_pb2 as pb
from rjcache_node.redis import replies
from rjcache_node.redis.cluster import Cluster
from rjcache_node.redis.commands import arguments
from rjcache_node.redis.parser import ARGUMENT_OVERHEAD
from rjcache_node.redis.replies import Refusal
from rjcache_node.redis.session import NAMESPACES, Arguments, Session
from rjcache_node.redis.steps import Call, Job, Step, is_done

_CURSOR = re.compile(rb"(?:([+-]?)(?=[0-9])0*+([0-9]{0,20}))?(?:\0|\Z)")
_CURSORS = 2**64
_DEFAULT_COUNT = 10
# One SCAN ends after this many steps, whatever its COUNT.
_MOST_STEPS = 16
_FLUSH_OPTIONS = {b"SYNC", b"ASYNC"}


def type_(session: Session, command: Arguments) -> Step:
    def name(result: pb.Result) -> bytes:
        return b"+string\r\n" if is_done(result) else b"+none\r\n"

    return Call(pb.OP_LOCATE, session.key(command[1]), None, name)


def keys(session: Session, command: Arguments) -> Step:
    namespace, pattern = session.namespace, _checked(command[1])

    async def job(cluster: Cluster) -> bytes:
        found, _ = await _list(cluster, namespace, pattern, 0, None)
        return found

    return job


def scan(session: Session, command: Arguments) -> Step:
    cursor = _cursor(command[1])
    namespace, pattern, count, wants_strings = session.namespace, b"*", _DEFAULT_COUNT, True
    words = iter(command[2:])
    for option in map(arguments.option, words):
        if (argument := next(words, None)) is None:
            raise Refusal(arguments.SYNTAX_ERROR)
        if option == b"MATCH":
            pattern = _checked(argument)
        elif option == b"TYPE":
            wants_strings = arguments.option(argument) == b"STRING"
        elif option != b"COUNT" or (count := arguments.integer(argument)) < 1:
            raise Refusal(arguments.SYNTAX_ERROR)

    async def job(cluster: Cluster) -> bytes:
        found, following = await _list(cluster, namespace, pattern, cursor, count)
        return replies.array([replies.bulk(b"%d" % following), found])

    return job if wants_strings else replies.array([replies.bulk(b"0"), replies.array([])])


def dbsize(session: Session, command: Arguments) -> Step:
    namespace = session.namespace

    async def job(cluster: Cluster) -> bytes:
        pages = cluster.pages(namespace, b"*", 0)
        return replies.integer(sum([page.examined async for page in pages]))

    return job


def flushdb(session: Session, command: Arguments) -> Step:
    return _clear([session.namespace], command)


def flushall(session: Session, command: Arguments) -> Step:
    return _clear(NAMESPACES, command)


def _clear(namespaces: list[bytes], command: Arguments) -> Job:
    """ASYNC waits too, or a read after it could be stale."""
    if len(command) > 2 or not _FLUSH_OPTIONS.issuperset(map(arguments.option, command[1:])):
        raise Refusal(arguments.SYNTAX_ERROR)

    async def job(cluster: Cluster) -> bytes:
        clears = map(cluster.router.broadcast.clear, namespaces)
        for failure in filter(None, await asyncio.gather(*clears, return_exceptions=True)):
            raise failure
        return replies.OK

    return job


def _cursor(argument: bytes) -> int:
    """As C's `strtoul` reads it."""
    if match := _CURSOR.match(argument):
        sign, digits = match.groups(b"")
        if abs(cursor := int(sign + b"0" + digits)) < _CURSORS:
            return cursor % _CURSORS
    raise Refusal("invalid cursor")


def _checked(pattern: bytes) -> bytes:
    if len(pattern) > MAX_KEY:
        raise Refusal(f"the pattern is {len(pattern):,} bytes, and the limit is {MAX_KEY:,}")
    return pattern


async def _list(
    cluster: Cluster, namespace: bytes, pattern: bytes, cursor: int, count: int | None
) -> tuple[bytes, int]:
    """An array of keys, and the next cursor. With no `count`, it goes to the end."""
    found: list[bytes] = []
    examined = steps = 0
    with cluster.room.budget() as budget:
        async for page in cluster.pages(namespace, pattern, cursor):
            budget.spend(sum(map(len, page.matching)) + ARGUMENT_OVERHEAD * len(page.matching))
            found += map(replies.bulk, page.matching)
            cursor, examined, steps = page.cursor, examined + page.examined, steps + 1
            if count is not None and (examined >= count or steps == _MOST_STEPS):
                break
    return replies.array(found), cursor
