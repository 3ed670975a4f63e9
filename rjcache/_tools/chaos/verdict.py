"""What a history comes to."""

from dataclasses import astuple, dataclass

from rjcache._tools.chaos.call import READS
from rjcache._tools.chaos.checker import Violation, check
from rjcache._tools.chaos.recording import History, RedisCounts

# A cache that always misses is never stale, so a run below this proves nothing.
HIT_RATIO_FLOOR = 0.5


@dataclass(frozen=True)
class Verdict:
    """The counts are of keys, so a batch counts once for each key, and a run for each part."""

    hits: int
    # Those of the hits that a near cache answered.
    near_hits: int
    misses: int
    failed_reads: int
    writes: int
    failed_writes: int
    # Those of the failed writes that may have been applied.
    unknown_writes: int
    # The Redis callers' share, if there were any. Their nils are among the misses.
    redis: RedisCounts | None
    violations: list[Violation]
    # The keys that were never stale, but lost an entry. None if that was allowed, and not judged.
    losses: list[Violation] | None = None

    @property
    def reads(self) -> int:
        return self.hits + self.misses + self.failed_reads

    @property
    def hit_ratio(self) -> float:
        return self.hits / max(self.reads, 1)

    @property
    def objection(self) -> str:
        """Why the run failed, or ""."""
        if self.violations:
            return f"stale: the history of {len(self.violations):,} of the keys cannot be explained"
        if self.losses:
            return f"lost: an entry of {len(self.losses):,} of the keys vanished"
        if self.hit_ratio < HIT_RATIO_FLOOR:
            return (
                f"inconclusive: only {self.hit_ratio:.1%} of reads hit, "
                f"and the floor is {HIT_RATIO_FLOOR:.0%}"
            )
        if self.redis and not (self.redis.hits and self.redis.increments):
            return (
                f"inconclusive: the Redis clients had {self.redis.hits:,} hits "
                f"and {self.redis.increments:,} increments, and need some of each"
            )
        return ""


def judge(history: History, *, may_vanish: bool = True) -> Verdict:
    calls = [part for call in history.calls for part in call.parts]
    reads = [call for call in calls if call.kind in READS]
    hits = sum(call.result is not None for call in reads)
    write_errors = [error for error in history.errors if error.is_write]
    failed_writes = sum(len(error.keys) for error in write_errors)
    unknown_writes = sum(len(error.keys) for error in write_errors if error.maybe_applied)
    redis = RedisCounts(*map(sum, zip(*map(astuple, history.redis), strict=True)))
    violations = check(history.calls)
    return Verdict(
        hits=hits,
        near_hits=sum(counters.near_hits for counters in history.counters),
        misses=len(reads) - hits + redis.nils - redis.judged_nils,
        failed_reads=sum(len(error.keys) for error in history.errors if not error.is_write),
        # The unknown ones are among the calls too.
        writes=len(calls) - len(reads) + failed_writes - unknown_writes,
        failed_writes=failed_writes,
        unknown_writes=unknown_writes,
        redis=redis if history.redis else None,
        violations=violations,
        losses=None if may_vanish else _losses(history, violations),
    )


def _losses(history: History, violations: list[Violation]) -> list[Violation]:
    stale = {violation.call.key for violation in violations}
    return check((call for call in history.calls if call.key not in stale), may_vanish=False)
