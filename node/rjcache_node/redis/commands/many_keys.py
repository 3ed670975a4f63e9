"""Commands on several keys. Each key is atomic at its home, and the command as a whole is not.

One may have 262,144 arguments, so every pass over them is made in parts.
"""

from collections import Counter
from itertools import compress

from rjcache._core.routing.delivery import Answer
from rjcache._errors import Unavailable
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.cache_pb2 import ENCODING_BYTES
from rjcache_node.redis import replies
from rjcache_node.redis.cluster import Cluster, Reply
from rjcache_node.redis.commands import arguments
from rjcache_node.redis.session import Arguments, Session, qualified
from rjcache_node.redis.steps import Call, Step, cause_of_failure, is_done, one_if_done
from rjcache_node.sharing.room import ClaimBudget


def mget(session: Session, command: Arguments) -> Step:
    prefix, nil = session.prefix, session.nil

    async def job(cluster: Cluster) -> Reply:
        keys = await _qualify_all(cluster, prefix, command[1:])

        async def gather(budget: ClaimBudget) -> bytearray:
            reply = bytearray(replies.array_header(len(keys)))
            async for part in cluster.in_turns(keys):
                for got in await cluster.batches.get_many(keys[part], budget):
                    if isinstance(got, tuple):
                        replies.append_bulk(reply, got[0])
                    else:
                        cluster.check_read(got)
                        reply += nil
            return reply

        return await cluster.gather(gather)

    return job


def mset(session: Session, command: Arguments) -> Step:
    if len(command) % 2 == 0:
        raise arguments.wrong_arity("mset")
    prefix = session.prefix

    async def job(cluster: Cluster) -> bytes:
        given, values = await _qualify_all(cluster, prefix, command[1::2]), command[2::2]
        last: dict[bytes, bytes] = {}
        async for part in cluster.in_turns(given):
            last.update(zip(given[part], values[part], strict=True))
        keys, values, tally = list(last), list(last.values()), _Tally()
        async for part in cluster.in_turns(keys):
            encodings = bytes([ENCODING_BYTES]) * len(keys[part])
            put_many = cluster.router.fast_path.put_many
            tally.add(await put_many(keys[part], values[part], encodings, None))
        return tally.failure() or replies.OK

    return job


def delete(session: Session, command: Arguments) -> Step:
    if len(command) == 2:
        return Call(pb.OP_DELETE, session.key(command[1]), None, one_if_done)
    prefix = session.prefix

    async def job(cluster: Cluster) -> bytes:
        keys, tally = list(await _count_each(cluster, prefix, command[1:])), _Tally()
        async for part in cluster.in_turns(keys):
            tally.add(await cluster.router.many(pb.OP_DELETE, keys[part]))
        return tally.failure() or replies.integer(tally.done)

    return job


def exists(session: Session, command: Arguments) -> Step:
    if len(command) == 2:
        return Call(pb.OP_LOCATE, session.key(command[1]), None, one_if_done)
    prefix = session.prefix

    async def job(cluster: Cluster) -> bytes:
        """Each key is asked about once, and counts as often as it was given."""
        counts, found = await _count_each(cluster, prefix, command[1:]), 0
        keys = list(counts)
        async for part in cluster.in_turns(keys):
            answers = await cluster.router.many(pb.OP_LOCATE, keys[part])
            for answer in answers:
                cluster.check_read(answer)
            found += sum(map(counts.__getitem__, compress(keys[part], map(is_done, answers))))
        return replies.integer(found)

    return job


async def _qualify_all(cluster: Cluster, prefix: bytes, given: Arguments) -> list[bytes]:
    """All of them first, so that a bad key refuses the whole command."""
    keys: list[bytes] = []
    async for part in cluster.in_turns(given):
        keys += [qualified(prefix, key) for key in given[part]]
    return keys


async def _count_each(cluster: Cluster, prefix: bytes, given: Arguments) -> Counter[bytes]:
    keys, counts = await _qualify_all(cluster, prefix, given), Counter[bytes]()
    async for part in cluster.in_turns(keys):
        counts.update(keys[part])
    return counts


class _Tally:
    """What came of a command's writes."""

    def __init__(self) -> None:
        self.done = self._keys = self._failed = self._in_doubt = 0
        # Of the first write that is in doubt, or failing that, of the first that failed.
        self._cause = ""

    def add(self, answers: list[Answer]) -> None:
        self._keys += len(answers)
        self.done += sum(map(is_done, answers))
        for answer in filter(cause_of_failure, answers):
            is_in_doubt = isinstance(answer, Unavailable) and answer.maybe_applied
            if not self._failed or (is_in_doubt and not self._in_doubt):
                self._cause = cause_of_failure(answer)
            self._failed += 1
            self._in_doubt += is_in_doubt

    def failure(self) -> bytes:
        if not self._failed:
            return b""
        return replies.error(
            f"of {self._keys} keys, {self._keys - self._failed} were applied and "
            f"{self._in_doubt} more may have been. For one: {self._cause}"
        )
