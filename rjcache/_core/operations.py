"""The table of operations: what routers and nodes must know of each, besides how to serve it."""

from dataclasses import KW_ONLY, dataclass
from enum import Enum, auto

from rjcache.v1 import node_pb2 as pb
from rjcache.v1.control_pb2 import (
    FEATURE_INSPECTION,
    FEATURE_NEAR_CACHES,
    FEATURE_PREFIXES,
    FEATURE_REDIS_WRITES,
    FEATURE_REPLICAS,
    FEATURE_RUNS,
)


class Effect(Enum):
    # It changes no value, so it may be sent twice, and it recalls copies only before a miss.
    READ = auto()
    # It recalls the key's copies first. It leaves the key's fill alone, so it must change only an
    # entry that is present, or else see to the fill itself.
    UPDATE = auto()
    # As UPDATE, and it ends the key's fill, whose value may now be stale.
    WRITE = auto()
    # It is about no one entry at a home. Unlike a read, it is not assumed safe to send twice.
    OTHER = auto()


class Takes(Enum):
    """What a request has for each key."""

    NOTHING = auto()
    # A `Write`, which the router sends as it is.
    ARGUMENTS = auto()
    # A `Write` with the key's new value, which may spill.
    NEW_VALUE = auto()
    # A `Write` with something to add to the key's value. The result stays at the home.
    ADDITION = auto()


class LooksAt(Enum):
    """How much of what a key holds its home must have at hand to decide."""

    NOTHING = auto()
    # The entry, fetched from a donor if need be. For a spilled value, the pointer is enough.
    ENTRY = auto()
    # The entry and its value, which is read from the holder if it has spilled.
    VALUE = auto()


@dataclass(frozen=True, slots=True)
class Operation:
    effect: Effect
    takes: Takes = Takes.NOTHING
    _: KW_ONLY
    # This and the next three matter only at a key's home.
    looks_at: LooksAt = LooksAt.VALUE
    # It can postpone the expiry, so the holder of a spilled value must keep its copy as long.
    prolongs: bool = False
    # It makes the entry less likely to be evicted.
    is_use: bool = True
    # It counts toward finding hot keys.
    is_sampled: bool = True
    # When every key is a hit, a miss or a store, its reply is bare: it has `values` and
    # `encodings`, or `stored`, in place of `results`.
    has_bare_reply: bool = False
    # A replica may answer it with a hit, in place of a home that fails or is slow.
    is_for_replicas: bool = False
    # The operation of which this is only a cheaper spelling.
    short_for: int | None = None
    # The `Feature` that a node needs to serve it. None if every node can.
    needs: int | None = None


READ, UPDATE, WRITE, OTHER = Effect
_, ARGUMENTS, NEW_VALUE, ADDITION = Takes

OPERATIONS: dict[int, Operation] = {
    # To a key's home.
    pb.OP_GET: Operation(READ, is_for_replicas=True),
    pb.OP_GET_PLAIN: Operation(
        READ, has_bare_reply=True, is_for_replicas=True, short_for=pb.OP_GET
    ),
    pb.OP_GET_NEAR: Operation(
        READ, has_bare_reply=True, is_for_replicas=True, needs=FEATURE_NEAR_CACHES
    ),
    pb.OP_BORROW: Operation(READ, ARGUMENTS, is_sampled=False),
    pb.OP_LOCATE: Operation(READ),
    pb.OP_INSPECT: Operation(
        READ, is_use=False, is_sampled=False, is_for_replicas=True, needs=FEATURE_INSPECTION
    ),
    pb.OP_PUT: Operation(WRITE, NEW_VALUE, looks_at=LooksAt.NOTHING),
    pb.OP_PUT_PLAIN: Operation(WRITE, NEW_VALUE, has_bare_reply=True, short_for=pb.OP_PUT),
    pb.OP_SET: Operation(WRITE, NEW_VALUE, needs=FEATURE_REDIS_WRITES),
    pb.OP_ADD: Operation(WRITE, NEW_VALUE),
    pb.OP_REPLACE: Operation(UPDATE, NEW_VALUE),
    # It says whether there was a value, and only the holder knows that of a spilled one.
    pb.OP_DELETE: Operation(WRITE),
    pb.OP_INCR: Operation(WRITE, ARGUMENTS),
    pb.OP_EDIT: Operation(WRITE, ADDITION, needs=FEATURE_REDIS_WRITES),
    pb.OP_EXPIRE: Operation(UPDATE, ARGUMENTS, prolongs=True, needs=FEATURE_REDIS_WRITES),
    pb.OP_TOUCH: Operation(UPDATE, ARGUMENTS, prolongs=True),
    pb.OP_MOVE: Operation(UPDATE, NEW_VALUE, looks_at=LooksAt.ENTRY, is_use=False),
    pb.OP_CLAIM: Operation(READ, is_for_replicas=True),
    pb.OP_KEEP_FILL: Operation(UPDATE, ARGUMENTS),
    pb.OP_FILL: Operation(UPDATE, NEW_VALUE),
    # A run's commands say whether it is a use, and whether it ends a fill.
    pb.OP_RUN: Operation(UPDATE, ARGUMENTS, is_use=False, needs=FEATURE_RUNS),
    pb.OP_READ_RUN: Operation(
        READ, ARGUMENTS, is_use=False, is_for_replicas=True, needs=FEATURE_RUNS
    ),
    # To a holder.
    pb.OP_HOLD: Operation(OTHER, ARGUMENTS),
    pb.OP_READ_COPY: Operation(READ, ARGUMENTS),
    pb.OP_RELEASE: Operation(OTHER, ARGUMENTS),
    # To a donor.
    pb.OP_FETCH: Operation(READ),
    pb.OP_SCAN: Operation(READ),
    pb.OP_END_HAND_OFF: Operation(OTHER),
    # To a replica.
    pb.OP_REPLICATE: Operation(OTHER, needs=FEATURE_REPLICAS),
    # To a borrower.
    pb.OP_GET_LENT: Operation(READ),
    pb.OP_RECALL: Operation(OTHER),
    # From a near client.
    pb.OP_LISTEN: Operation(OTHER, needs=FEATURE_NEAR_CACHES),
    pb.OP_END_LEASE: Operation(OTHER, needs=FEATURE_NEAR_CACHES),
    # To every member.
    pb.OP_CLEAR: Operation(OTHER),
    pb.OP_DELETE_PREFIX: Operation(OTHER, needs=FEATURE_PREFIXES),
    pb.OP_LIST: Operation(READ, needs=FEATURE_PREFIXES),
    # To any member.
    pb.OP_VIEW: Operation(READ),
    pb.OP_VOUCH: Operation(OTHER),
    pb.OP_STATUS: Operation(OTHER),
    pb.OP_CLUSTER_STATUS: Operation(OTHER, needs=FEATURE_INSPECTION),
    pb.OP_SURVEY: Operation(OTHER, needs=FEATURE_INSPECTION),
    pb.OP_KEEP_SCRIPTS: Operation(OTHER, needs=FEATURE_RUNS),
    pb.OP_FIND_SCRIPTS: Operation(READ, needs=FEATURE_RUNS),
    pb.OP_FORGET_SCRIPTS: Operation(OTHER, needs=FEATURE_RUNS),
}

READS = frozenset(op for op, operation in OPERATIONS.items() if operation.effect is READ)
FOR_REPLICAS = frozenset(op for op, operation in OPERATIONS.items() if operation.is_for_replicas)
RUNS = frozenset({pb.OP_RUN, pb.OP_READ_RUN})
# What a node of this release lists in its registration.
FEATURES = tuple(sorted({each.needs for each in OPERATIONS.values() if each.needs}))
