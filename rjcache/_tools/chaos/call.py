"""What the checker is told of each call.

It relies on values being recognisable. No two writes of a key store the same value, and an `incr`
adds 1 and gives an `initial` that is its own multiple of `LINEAGE`. Redis's INCR cannot give one,
so all of those have `SHARED_INITIAL`. An `append` adds `SUFFIX`, which no other write uses. An
`insert` adds a group of members that no other does: see `collection.py`.

A *run* is several calls on one key that take effect as one. Its first call must show all that the
key held, as a get or an incr does, or be a put or a delete, unless the rest do not depend on that.
The rest are gets, puts, deletes, incrs, touches, types, inserts and removes. A run of unknown
outcome is recorded as the one write that is its net effect.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal

LINEAGE = 2**20
SHARED_INITIAL = 0
SUFFIX = "+"

Kind = Literal[
    "get",
    "exists",
    "put",
    "add",
    "replace",
    "delete",
    "incr",
    "touch",
    "clear",
    "fill",
    # Redis's APPEND. Its result is the length of the new value.
    "append",
    # Redis's SET with XX and KEEPTTL. Its result is whether it found an entry to overwrite.
    "keep_ttl",
    # Its result is the types that the entry may have had. An error for the wrong type is one too.
    "type",
    # Of one group of members. The result is whether it was inserted, removed or there.
    "insert",
    "remove",
    "contains",
]
READS = ("get", "exists", "type", "contains")


class _Outcome(Enum):
    UNKNOWN = auto()


# The result of a write that may or may not have been applied, then or later.
UNKNOWN = _Outcome.UNKNOWN


@dataclass(frozen=True, eq=False)
class RecordedCall:
    """One operation on one key. Leave out failed reads, and writes known not to have been applied.

    `result` is what the client returned, with None for a miss. A `clear` or a `delete_prefix` is a
    `clear` of each key that it covers.
    """

    key: Hashable
    kind: Kind
    start: float
    end: float
    result: Hashable = None
    # What a write stores. For incr, its initial. For append, `SUFFIX`. For insert, remove and
    # contains, a `Collection` of just that group.
    value: Hashable = None
    # For replace, the value that was read with the version.
    expected: Hashable = None
    ttl: float | None = None
    client: str = ""
    # For a fill: when it began to compute. It starts when that has ended. Its caller is not told
    # whether it was stored, so its result is None, or UNKNOWN if it got no answer.
    computing_from: float = math.inf
    # An answered call on the same key that must take effect first, though the two overlap.
    follows: "RecordedCall | None" = None
    # The rest of the run that this call begins. They have its start and end.
    then: "tuple[RecordedCall, ...]" = ()
    # What an incr adds. 2 is only for the net effect of a run of two, of unknown outcome.
    amount: Literal[1, 2] = 1

    @property
    def parts(self) -> "tuple[RecordedCall, ...]":
        return (self, *self.then)

    def __str__(self) -> str:
        parts = ", then ".join(part._described() for part in self.parts)
        return f"{self.start:.4f}..{self.end:.4f} {self.client} {parts}"

    def _described(self) -> str:
        fields = [("value", self.value), ("expected", self.expected), ("ttl", self.ttl)]
        if self.amount != 1:
            fields.append(("amount", self.amount))
        arguments = ", ".join(
            f"{name}={value!r:.40}" for name, value in fields if value is not None
        )
        return f"{self.kind}({arguments}) -> {self._described_result()}"

    def _described_result(self) -> str:
        if isinstance(self.result, frozenset):
            return " or ".join(sorted(self.result))
        return "unknown" if self.result is UNKNOWN else f"{self.result!r:.200}"
