"""Commands on several keys. Each key is atomic at its home, and the command as a whole is not."""

from collections import Counter
from collections.abc import Sequence
from itertools import compress

from rjcache._core.routing.delivery import Answer
from rjcache._errors import Unavailable
from rjcache.v1 import node_pb2 as pb
from rjcache.v1.cache_pb2 import ENCODING_BYTES
from rjcache_node.redis import replies
from rjcache_node.redis.cluster import Cluster
from rjcache_node.redis.commands import arguments
from rjcache_node.redis.session import Arguments, Session
from rjcache_node.redis.steps import (
    Call,
    Step,
    cause_of_failure,
    is_done,
    one_if_done,
    reply_to_get,
)


def mget(session: Session, command: Arguments) -> Step:
    keys, nil = list(map(session.key, command[1:])), session.nil

    async def job(cluster: Cluster) -> bytes:
        found = []
        with cluster.room.budget() as budget:
            async for part in cluster.in_turns(keys):
                got = await cluster.router.fast_path.get_many(keys[part], budget=budget)
                found += [reply_to_get(each, nil) for each in got]
        return replies.array(found)

    return job


def mset(session: Session, command: Arguments) -> Step:
    if len(command) % 2 == 0:
        raise arguments.wrong_arity("mset")
    last = dict(zip(map(session.key, command[1::2]), command[2::2], strict=True))
    keys, values = list(last), list(last.values())

    async def job(cluster: Cluster) -> bytes:
        answers = []
        async for part in cluster.in_turns(keys):
            encodings = bytes([ENCODING_BYTES]) * len(keys[part])
            put_many = cluster.router.fast_path.put_many
            answers += await put_many(keys[part], values[part], encodings, None)
        return _failure_among(answers) or replies.OK

    return job


def delete(session: Session, command: Arguments) -> Step:
    return _count_done(pb.OP_DELETE, dict.fromkeys(map(session.key, command[1:]), 1))


def exists(session: Session, command: Arguments) -> Step:
    return _count_done(pb.OP_LOCATE, Counter(map(session.key, command[1:])))


def _count_done(op: pb.Op.ValueType, weights: dict[bytes, int]) -> Step:
    """Each key is asked about once, and counts as its weight."""
    keys = list(weights)

    async def job(cluster: Cluster) -> bytes:
        answers = []
        async for part in cluster.in_turns(keys):
            answers += await cluster.router.many(op, keys[part])
        failure = _failure_among(answers) if op == pb.OP_DELETE else b""
        return failure or replies.integer(sum(compress(weights.values(), map(is_done, answers))))

    return Call(op, keys[0], None, one_if_done) if sum(weights.values()) == 1 else job


def _failure_among(answers: Sequence[Answer]) -> bytes:
    if not (failed := list(filter(cause_of_failure, answers))):
        return b""
    in_doubt = [each for each in failed if isinstance(each, Unavailable) and each.maybe_applied]
    return replies.error(
        f"of {len(answers)} keys, {len(answers) - len(failed)} were applied and "
        f"{len(in_doubt)} more may have been. For one: {cause_of_failure((in_doubt or failed)[0])}"
    )
