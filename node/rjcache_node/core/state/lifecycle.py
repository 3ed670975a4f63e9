"""A node's states: how far its process has got, and what it can do in the cluster just now."""

from collections.abc import Callable
from enum import IntEnum, StrEnum, auto
from typing import NamedTuple


class Stage(IntEnum):
    """A node's stage never goes back. One that leaves or stops early skips those in between."""

    # It has yet to reach the state "serving".
    STARTING = auto()
    # It passes readiness checks, even while fenced: an outage of etcd must not unlist every node.
    READY = auto()
    # It asks the ring to take its cells.
    LEAVING = auto()
    # It has closed its fence for good, and gives up its lease.
    STOPPED = auto()


class Status(StrEnum):
    """What operators and peers are told."""

    DRAINING = auto()
    FENCED = auto()
    SETTLING = auto()
    SERVING = auto()


class Facts(NamedTuple):
    stage: Stage
    is_stranded: bool
    is_in_ring: bool
    is_fence_open: bool
    # It is past the barrier, has no hand-off left, and its replicas are whole. It has purged the
    # cells that it lost or, if it is leaving, moved the values that had spilled to it.
    is_settled: bool


class State(NamedTuple):
    name: str
    applies: Callable[[Facts], bool]
    status: Status
    # If False, it must be out of the ring or have a closed fence. That is asserted below.
    may_serve: bool


# A node is in the first state that applies.
STATES = (
    State("stopped", lambda it: it.stage is Stage.STOPPED, Status.DRAINING, may_serve=False),
    # It serves its cells until a ring takes them, then hands them off and moves its spilled values.
    State("draining", lambda it: it.stage is Stage.LEAVING, Status.DRAINING, may_serve=True),
    # It trusts neither its own ring nor the one in etcd, and waits for a new cluster.
    State("stranded", lambda it: it.is_stranded, Status.FENCED, may_serve=False),
    # It waits for a ring that has it.
    State("outside", lambda it: not it.is_in_ring, Status.FENCED, may_serve=False),
    # It cannot be sure that it is still a member. It keeps its entries in case it is.
    State("fenced", lambda it: not it.is_fence_open, Status.FENCED, may_serve=False),
    # It is giving or taking cells, and serves all of its own but those behind the barrier.
    State("settling", lambda it: not it.is_settled, Status.SETTLING, may_serve=True),
    State("serving", lambda _: True, Status.SERVING, may_serve=True),
)


def state_for(facts: Facts) -> State:
    state = next(state for state in STATES if state.applies(facts))
    is_serving = facts.is_in_ring and facts.is_fence_open
    assert state.may_serve or not is_serving, f"a node that is {state.name} has an open fence"
    return state
