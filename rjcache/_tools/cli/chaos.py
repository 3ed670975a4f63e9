"""`chaos`: faults on a local cluster under load, then a verdict."""

import dataclasses
import random
from typing import Annotated

import typer

from rjcache._errors import CacheError
from rjcache._tools.chaos.popular import Lending
from rjcache._tools.chaos.recording import RedisCounts
from rjcache._tools.chaos.run import run
from rjcache._tools.chaos.verdict import Verdict, judge
from rjcache._tools.cli.options import Json, Replicas
from rjcache._tools.cli.output import print_json, tell

_VIOLATIONS_SHOWN = 3
_COUNTS = ("reads", "hits", "misses", "failed_reads", "writes", "failed_writes", "unknown_writes")


def chaos(
    seconds: Annotated[
        int, typer.Option(min=1, max=3600, help="No fault starts after this long.")
    ] = 60,
    seed: Annotated[
        int | None,
        typer.Option(min=0, help="Fixes the faults and their order.", show_default="random"),
    ] = None,
    replicas: Replicas = 0,
    overlap: Annotated[
        bool,
        typer.Option(
            "--overlap", help="With replicas, add the faults that overlap, and allow for losses."
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """Break a local cluster of its own under load, and check that no read was stale.

    With replicas, check too that no entry was lost.
    """
    seed = random.randrange(10**6) if seed is None else seed
    timeline: list[dict[str, object]] = []

    def on_step(at: float, fault: str, step: str) -> None:
        timeline.append({"seconds": round(at, 2), "fault": fault, "step": step})
        line = f"{at:6.1f} s  {step}"
        if as_json:
            tell(line)
        else:
            print(line, flush=True)

    tell(f"Starting a local cluster, for {seconds} s of faults with --seed {seed}.")
    history, lending = run(seconds, seed, on_step, replicas=replicas, overlap=overlap)
    tell(f"Checking {len(history.calls):,} calls.")
    verdict = judge(history, may_vanish=overlap or not replicas)
    if as_json:
        print_json({"seed": seed, "timeline": timeline, **_figures(verdict, lending)})
    else:
        print(_summary(verdict, lending), flush=True)
    if verdict.objection:
        raise CacheError(f"{verdict.objection} (--seed {seed})")


def _figures(verdict: Verdict, lending: Lending) -> dict[str, object]:
    return {
        **{name: getattr(verdict, name) for name in _COUNTS},
        "hit_ratio": round(verdict.hit_ratio, 4),
        "near_hits": verdict.near_hits,
        "redis": dataclasses.asdict(verdict.redis or RedisCounts()),
        "most_lent": lending.most_lent,
        "most_borrowed": lending.most_borrowed,
        "violations": list(map(str, verdict.violations)),
        "losses": None if verdict.losses is None else list(map(str, verdict.losses)),
        "passed": not verdict.objection,
    }


def _summary(verdict: Verdict, lending: Lending) -> str:
    redis = verdict.redis or RedisCounts()
    unexplained = [*verdict.violations, *(verdict.losses or ())]
    passed = "passed: no stale read" + (
        " (entries were allowed to vanish)" if verdict.losses is None else ", and no entry lost"
    )
    lines = [
        "",
        *(f"{violation}\n" for violation in unexplained[:_VIOLATIONS_SHOWN]),
        f"calls      {verdict.reads:,} reads, {verdict.writes:,} writes",
        f"hit ratio  {verdict.hit_ratio:.1%}",
        f"errors     {verdict.failed_reads:,} reads, {verdict.failed_writes:,} writes "
        f"({verdict.unknown_writes:,} of them may have been applied)",
        f"hot keys   up to {lending.most_lent:,} lent at once, "
        f"and {lending.most_borrowed:,} copies borrowed",
        f"near cache {verdict.near_hits:,} of the reads were answered from copies",
        f"Redis      {redis.hits:,} hits, {redis.nils:,} nils, {redis.writes:,} writes "
        f"({redis.increments:,} of them INCR), {redis.runs:,} atomic runs",
        f"           {redis.collections:,} operations on collections "
        f"({redis.large_collections:,} of them on large ones)",
        f"verdict    {verdict.objection or passed}",
    ]
    return "\n".join(lines)
