# cython: annotation_typing=False
"""Room for the replies that a connection cannot drop or write yet. This is compiled if it can be.

Their size is unknown until they come, so room for them is reserved first. Some must then wait for
later runs, as in a transaction. A connection that keeps many of those needs room to ask for more.
One at a time may overdraw, or half-done transactions could fill the room and wait for each other.
"""

from rjcache_node.core.commands.runs import SHARED_REPLIES
from rjcache_node.redis.cluster import Cluster
from rjcache_node.redis.run import Run
from rjcache_node.sharing.room import LARGE, Claim

# The header makes C variables of these.
_SHARED_REPLIES, _LARGE = SHARED_REPLIES, LARGE
# Bytes that a connection may keep, and bytes that it may reserve, whether or not there is room.
_ALLOWANCE = 4 * SHARED_REPLIES


class Keeping:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        # Bytes of runs' replies that have not been written. A transaction's can outlast a wave.
        self.size = 0
        # The share of a transaction's steps that have begun.
        self.progress = 0.0
        # The most bytes that can come for the unanswered runs that keep values.
        self._reserved = 0
        self.overdraft: Claim | None = None

    def is_much(self, more: int) -> bool:
        """With so many bytes more. A small transaction must not wait behind large ones."""
        return self.size + more > max(_ALLOWANCE, _LARGE * self.progress)

    def must_wait(self) -> bool:
        """Before it asks for more values."""
        return self.is_much(0) and not self._has_room(_ALLOWANCE)

    def reserve(self) -> bool:
        """Room for the replies of one run that keeps values. False if there is none."""
        if self._reserved >= _ALLOWANCE:
            if not self._has_room(self._cluster.reserved + _SHARED_REPLIES):
                return False
            self._cluster.reserved += _SHARED_REPLIES
        self._reserved += _SHARED_REPLIES
        return True

    def release(self) -> None:
        self._reserved -= _SHARED_REPLIES
        if self._reserved >= _ALLOWANCE:
            self._cluster.reserved -= _SHARED_REPLIES

    async def wait(self, _cluster: Cluster) -> bytes:
        """A job with no reply, for one that `must_wait`."""
        await self._claim(_ALLOWANCE)
        return b""

    async def run_alone(self, run: Run, cluster: Cluster) -> Run:
        """A job for a run whose large replies may have to be kept."""
        # A run that writes cannot be made again, so it needs its room first.
        size = await cluster.size_of(run.key)
        _until_answered = await self._claim(size) if self.is_much(size) else None
        return await cluster.run_alone(run)

    def end_wave(self, is_midway: bool) -> None:
        """The caller has read a whole wave's replies. `is_midway` is within a command's steps."""
        if not is_midway:
            # A transaction that was aborted leaves replies that are never written.
            self.size, self.progress = 0, 0.0
        if not self.is_much(0):
            self.overdraft = None

    def close(self) -> None:
        while self._reserved:
            self.release()
        self.overdraft = None

    def _has_room(self, size: int) -> bool:
        return self.overdraft is not None or self._cluster.room.fits(size)

    async def _claim(self, size: int) -> Claim:
        if self.overdraft is not None:
            return self.overdraft
        claim = Claim(self._cluster.keeping)
        await claim.wait_for(size)
        if claim.is_overdrawn:
            self.overdraft = claim
        return claim
