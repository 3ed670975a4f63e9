"""The checks that an operation on a key passes at its home, in order, before it is decided.

`fast_path/` repeats them for plain gets, puts and Redis commands, so change both.
"""

from collections.abc import Mapping

from rjcache._core.operations import OPERATIONS, READ, WRITE, LooksAt
from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.handoff.recipient import HandOff, Recipient
from rjcache_node.core.keys.home import (
    MISS,
    NOT_HOME,
    UNREACHABLE,
    Found,
    Home,
    Item,
    found_in,
    is_final,
)
from rjcache_node.core.keys.operations import DECIDERS
from rjcache_node.core.keys.replica_reads import ReplicaReads
from rjcache_node.core.store.entry import POINTER, Entry, Pointer

_ANY_EPOCH = 0
_NOTHING, _ENTRY = LooksAt.NOTHING, LooksAt.ENTRY


class AtBarrier:
    """The key's cell may not be served yet."""


class CopiesOut:
    """A borrower or a near cache may be answering with what the key holds now."""


# What an operation must wait for: one of those two, the key's entry from a donor, or its value from
# a holder. The key's value has not changed yet.
Need = AtBarrier | CopiesOut | HandOff | Pointer
# What holders have answered so far, for one request.
HolderAnswers = Mapping[Pointer, pb.Result]


class Gate:
    """Decides operations on this node's keys. Call it only while the fence is open."""

    def __init__(self, home: Home, recipient: Recipient, replica_reads: ReplicaReads) -> None:
        self._home = home
        self._state = home.state
        self._entries = home.entries
        self._copies = home.copies
        self._recipient = recipient
        self._replica_reads = replica_reads
        self._unconfirmed = home.copies.unconfirmed

    def apply(
        self, op: int, key: bytes, write: pb.Write, answers: HolderAnswers, now: float
    ) -> pb.Result | Need:
        state, operation = self._state, OPERATIONS[op]
        assert state.fence.is_open(now), "a key is being decided behind a closed fence"
        cell = state.cell_of(key)
        # The epoch at which this node got the cell, or 0 if the cell is another's.
        since = state.since[cell]
        if not since:
            return NOT_HOME
        # Rule 4: the cell's last owner may not have stopped serving it yet.
        if since > state.open_through:
            return self._replica_reads.read_inherited(op, key, write, now) or AtBarrier()
        if operation.effect is not READ and self._unconfirmed.refuses_writes(cell):
            return UNREACHABLE
        if operation.effect is not READ and self._copies.is_out(key, now):
            return CopiesOut()
        if operation.effect is WRITE:
            self._entries.fills.cancel(key)

        hand_off = self._recipient.by_cell.get(cell)
        assert not hand_off or hand_off.since == since, "a hand-off has outlived its cell"
        if operation.looks_at is _NOTHING:
            result = DECIDERS[op](self._home, Item(key, write, None, now))
            # The donor's entry is now the older one, and must not be installed over this.
            if hand_off and is_final(result):
                hand_off.settle(key)
            return result
        if hand_off and hand_off.wants(key):
            return hand_off

        entry = self._entries.find(key, since, now, is_use=operation.is_use)
        if entry is None:
            found = None
            self._note_expiry(key, now)
        elif entry.kind != POINTER or operation.looks_at is _ENTRY:
            found = found_in(entry)
        elif isinstance(behind := self._follow_pointer(key, entry, answers), Pointer):
            return behind
        else:
            found = behind
        # A miss waits for copies too, or:
        # 1. The home lends a key, and then evicts it.
        # 2. One reader gets a miss here.
        # 3. A later reader gets a hit at the borrower, so the key came back with no write.
        if found is None and operation.effect is READ and self._copies.is_out(key, now):
            return CopiesOut()
        return DECIDERS[op](self._home, Item(key, write, found, now))

    def take_version(self) -> int:
        """A version that no entry has, and that is below that of every later write."""
        return self._home.versions.take()

    def was_replaced(self, key: bytes, need: Need, version_before: int, now: float) -> bool:
        """Whether a key got another entry while a peer was being asked for this need."""
        if isinstance(need, Pointer):
            return self._entries.pointer_at(key) != need
        if not isinstance(need, HandOff):
            return False
        entry = self._entries.find(key, _ANY_EPOCH, now, is_use=False)
        # Writes here during the wait got versions between these two. An entry that was fetched
        # keeps its donor's version, which comes from another count.
        return entry is not None and version_before < entry.version < self.take_version()

    def _note_expiry(self, key: bytes, now: float) -> None:
        """Make an entry's expiry a change, for its replica to confirm. Otherwise:

        1. The entry expires here, and a reader gets a miss.
        2. A later reader gets a hit from the replica, whose clock is slower.
        """
        if self._unconfirmed.is_on:
            self._entries.remove_if_expired(key, now)

    def _follow_pointer(
        self, key: bytes, entry: Entry, answers: HolderAnswers
    ) -> Found | Pointer | None:
        """The value, or the pointer if its holder has yet to be asked, or None if it is lost."""
        pointer = entry.pointer
        answer = answers.get(pointer) if self._state.member(pointer.holder) else MISS
        if answer is None:
            return pointer
        if answer.outcome == pb.OUTCOME_DONE:
            return Found(entry, answer.encoding, answer.value)
        self._entries.store.remove(key)
        return None
