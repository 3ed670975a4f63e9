"""Commands on a whole database, which ask every node."""

import re
from functools import partial

from rjcache._core.limits import MAX_KEY
from rjcache._core.routing.delivery import Budget
from rjcache_node.core.commands import arguments
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import Refusal
from rjcache_node.redis.cluster import Cluster
from rjcache_node.redis.session import NAMESPACES, Session
from rjcache_node.redis.steps import Job, Step

_CURSOR = re.compile(rb"(?:([+-]?)(?=[0-9])0*+([0-9]{0,20}))?(?:\0|\Z)")
_CURSORS = 2**64
_DEFAULT_COUNT = 10
# One SCAN ends after this many steps, whatever its COUNT.
_MOST_STEPS = 16
# Bytes, for the lines that come before a list of keys.
_LONGEST_HEAD = 64
_FLUSH_OPTIONS = {b"SYNC", b"ASYNC"}


def keys(session: Session, words: Words) -> Step:
    namespace, pattern = session.namespace, _checked(words[1])

    return _list(namespace, pattern, 0, None)


def scan(session: Session, words: Words) -> Step:
    cursor = _cursor(words[1])
    namespace, pattern, count, wants_strings = session.namespace, b"*", _DEFAULT_COUNT, True
    rest = iter(words[2:])
    for option in map(arguments.option, rest):
        if (argument := next(rest, None)) is None:
            raise Refusal(arguments.SYNTAX_ERROR)
        if option == b"MATCH":
            pattern = _checked(argument)
        elif option == b"TYPE":
            wants_strings = arguments.option(argument) == b"STRING"
        elif option != b"COUNT" or (count := arguments.integer(argument)) < 1:
            raise Refusal(arguments.SYNTAX_ERROR)

    if not wants_strings:
        return replies.array([replies.bulk(b"0"), replies.array([])])
    return _list(namespace, pattern, cursor, count)


def dbsize(session: Session, words: Words) -> Step:
    namespace = session.namespace

    async def job(cluster: Cluster) -> bytes:
        pages = cluster.pages(namespace, b"*", 0)
        return replies.integer(sum([page.examined async for page in pages]))

    return job


def flushdb(session: Session, words: Words) -> Step:
    return _clear([session.namespace], words)


def flushall(session: Session, words: Words) -> Step:
    return _clear(NAMESPACES, words)


def _clear(namespaces: list[bytes], words: Words) -> Job:
    """ASYNC waits too, or a read after it could be stale."""
    if len(words) > 2 or not _FLUSH_OPTIONS.issuperset(map(arguments.option, words[1:])):
        raise Refusal(arguments.SYNTAX_ERROR)

    async def job(cluster: Cluster) -> bytes:
        for namespace in namespaces:
            await cluster.router.broadcast.clear(namespace)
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


def _list(namespace: bytes, pattern: bytes, start: int, count: int | None) -> Job:
    """With a `count`, it is SCAN's. With none, it is KEYS's, and goes to the end."""

    async def gather(cluster: Cluster, budget: Budget) -> bytearray:
        # The head is known last. Its place is kept, so that the rest need not be copied.
        reply, cursor = bytearray(_LONGEST_HEAD), start
        found = examined = steps = 0
        async for page in cluster.pages(namespace, pattern, start):
            before = len(reply)
            reply += b"".join(map(replies.bulk, page.matching))
            budget.spend(len(reply) - before)
            found, examined = found + len(page.matching), examined + page.examined
            cursor, steps = page.cursor, steps + 1
            if count is not None and (examined >= count or steps == _MOST_STEPS):
                break
        head = replies.array_header(found)
        if count is not None:
            head = replies.array_header(2) + replies.bulk(b"%d" % cursor) + head
        del reply[: _LONGEST_HEAD - len(head)]
        reply[: len(head)] = head
        return reply

    return lambda cluster: cluster.gather(partial(gather, cluster))
