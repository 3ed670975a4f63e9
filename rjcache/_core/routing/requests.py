"""The header that every request to a node has."""

from rjcache._core.cluster.ring import Member, Ring, RingId
from rjcache._core.operations import READS
from rjcache.v1 import node_pb2 as pb


def may_meet_doubt(op: int, member: Member, ring: Ring) -> bool:
    """Whether to set `takes_doubt`. The field would keep an older node off its fast path."""
    return ring.has_replicas and op not in READS and member in ring.replicated


def new_request(
    op: pb.Op.ValueType, incarnation: int, ring: RingId, loads: int, timeout: float
) -> pb.Request:
    """A request that names the member that it is for, and the caller's ring and load table."""
    return pb.Request(
        op=op,
        member=incarnation,
        cluster=ring.cluster,
        epoch=ring.epoch,
        loads=loads,
        timeout=timeout,
    )
