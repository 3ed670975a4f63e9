"""What a command may use at a home, besides its own key's state."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from rjcache._core.runtime import Runtime
from rjcache_node.core.collections.collection import Collection

# Milliseconds by which the wall clock must jump for `WallClock` to follow it.
_LEAST_JUMP = 2


class WallClock:
    """Turns Unix times into times on the node's own clock, and back, to the very millisecond."""

    def __init__(self, runtime: Runtime) -> None:
        self.now, self.unix_time = runtime.now, runtime.unix_time
        self._offset = 0

    def from_unix(self, milliseconds: int) -> float:
        return (milliseconds - self._steady_offset()) / 1000

    def to_unix(self, time: float) -> int:
        """In milliseconds."""
        return round(time * 1000) + self._steady_offset()

    def _steady_offset(self) -> int:
        """No two readings give the same difference between the clocks, so the first one is kept."""
        before, unix, after = self.now(), self.unix_time(), self.now()
        least, most = (unix - after) * 1000, (unix - before) * 1000
        if not least - _LEAST_JUMP <= self._offset <= most + _LEAST_JUMP:
            self._offset = round((least + most) / 2)
        return self._offset


class Context(NamedTuple):
    max_value: int
    # Bytes of memory.
    most_for_a_collection: int
    # By key: what each stub in the store stands for.
    large_collections: Mapping[bytes, Collection]
    clock: WallClock
    random_id: Callable[[], int]
    # Given a key: its entry's warmth.
    warmth_of: Callable[[bytes], int]
    # Given a key and whether it is present: a watch token. It is the same until the key changes.
    watch: Callable[[bytes, bool], int]
    # Given a `KeyState`, an EVAL's words, and whether the script may write: the reply.
    run_script: Callable[[Any, list[bytes], bool], bytes]
    # Given what was refused, for operators to see.
    count_refusal: Callable[[str], None]
    # Much memory may have been used, and freed.
    note_garbage: Callable[[], None]
