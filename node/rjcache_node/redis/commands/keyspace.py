"""Commands on a whole database, which ask every node."""

from functools import partial

from rjcache._core.collections import TYPE_NAMES
from rjcache._core.routing.delivery import Budget
from rjcache_node.core.commands import arguments, scanning
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.commands.globs import check_pattern
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import Refusal
from rjcache_node.redis.cluster import Cluster
from rjcache_node.redis.session import NAMESPACES, Session
from rjcache_node.redis.steps import Job, Step

# For SCAN's TYPE, or for none.
_TYPES = {None: None} | {name.encode(): type_ for type_, name in TYPE_NAMES.items()}
# One SCAN ends after this many steps, whatever its COUNT.
_MOST_STEPS = 16
# Bytes, for the lines that come before a list of keys.
_LONGEST_HEAD = 64
_FLUSH_OPTIONS = {b"SYNC", b"ASYNC"}


def keys(session: Session, words: Words) -> Step:
    return _list(session.namespace, check_pattern(words[1]), 0, None, None)


def scan(session: Session, words: Words) -> Step:
    cursor = scanning.read_cursor(words[1])
    pattern, count, type_name = scanning.read_options(words[2:], takes_type=True)
    if type_name not in _TYPES:
        return scanning.page_header(0) + replies.array([])
    return _list(session.namespace, pattern, cursor, count, _TYPES[type_name])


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


def _list(namespace: bytes, pattern: bytes, start: int, count: int | None, only: int | None) -> Job:
    """With a `count`, it is SCAN's. With none, it is KEYS's, and goes to the end."""

    async def gather(cluster: Cluster, budget: Budget) -> bytearray:
        # The head is known last. Its place is kept, so that the rest need not be copied.
        reply, cursor = bytearray(_LONGEST_HEAD), start
        found = examined = steps = 0
        async for page in cluster.pages(namespace, pattern, start, only):
            before = len(reply)
            reply += b"".join(map(replies.bulk, page.matching))
            budget.spend(len(reply) - before)
            found, examined = found + len(page.matching), examined + page.examined
            cursor, steps = page.cursor, steps + 1
            if count is not None and (examined >= count or steps == _MOST_STEPS):
                break
        head = replies.array_header(found)
        if count is not None:
            head = scanning.page_header(cursor) + head
        del reply[: _LONGEST_HEAD - len(head)]
        reply[: len(head)] = head
        return reply

    return lambda cluster: cluster.gather(partial(gather, cluster))
