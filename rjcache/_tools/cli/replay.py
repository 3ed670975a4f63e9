"""`replay`: a request log against a cluster."""

import secrets
import time
from contextlib import ExitStack, closing
from typing import Annotated

import typer

from rjcache import CacheError
from rjcache._core.sizes import parse_size
from rjcache._tools.cli.log_options import with_layout
from rjcache._tools.cli.options import TIMEOUT, Json, Namespace, Target, Timeout, with_target
from rjcache._tools.cli.output import print_json, tell
from rjcache._tools.cli.progress import with_progress
from rjcache._tools.cli.read_through import Counts, ReadThrough
from rjcache._tools.traces import Layout, Trace


@with_target
@with_layout
def replay(
    path: Annotated[
        str, typer.Argument(metavar="TRACE", help="The request log, or - for standard input.")
    ],
    value_size: Annotated[
        str, typer.Option(metavar="SIZE", help="For requests with no size in the log.")
    ] = "100",
    batch: Annotated[
        bool, typer.Option(help="Batch requests, where that cannot change the counts.")
    ] = True,
    fresh: Annotated[
        bool,
        typer.Option("--fresh", help="Start cold, in a new namespace, and clear it at the end."),
    ] = False,
    # Its own, so that an application never reads the filler as one of its values.
    namespace: Namespace = "replay",
    timeout: Timeout = TIMEOUT,
    as_json: Json = False,
    *,
    layout: Layout,
    target: Target,
) -> None:
    """Run a request log against a cluster: get each key, and put it on a miss."""
    default_size = parse_size(value_size)
    start = time.monotonic()
    if fresh:
        namespace = f"{namespace}-{secrets.token_hex(4)}"
    with ExitStack() as stack:
        trace = stack.enter_context(Trace(path, layout, note=tell, describe=tell))
        client = stack.enter_context(target.open(namespace, timeout))
        status = client.status()
        if fresh:
            stack.callback(client.clear)
        player = ReadThrough(client, default_size)
        batched = False
        if batch and trace.size is not None:
            with closing(with_progress(trace, "sizing")) as requests:
                batched = player.cannot_evict(requests, status)
        play = player.in_batches if batched else player.one_at_a_time
        with closing(with_progress(trace, "replaying")) as requests:
            play(requests)
        counts = player.counts
        _report(counts, time.monotonic() - start, batched=batched, as_json=as_json)
        if counts.errors:
            raise CacheError(
                f"{counts.errors:,} of {counts.requests:,} requests failed; "
                f"the first: {counts.first_error}"
            )
    if player.started_warm:
        tell(
            f"the cache started warm: the namespace {namespace!r} already had keys of this log, "
            "which counted as hits. Pass --fresh to start cold"
        )


def _report(counts: Counts, seconds: float, *, batched: bool, as_json: bool) -> None:
    totals = {
        "requests": counts.requests,
        "hits": counts.hits,
        "misses": counts.misses,
        "errors": counts.errors,
    }
    hit_ratio = counts.hits / counts.requests
    if as_json:
        pace = {"seconds": round(seconds, 3), "batched": batched}
        print_json({**totals, "hit_ratio": hit_ratio, **pace})
        return
    for name, total in totals.items():
        print(f"{name:<9} {total:>11,}")
    print(f"hit ratio {hit_ratio:>11.1%}")
    manner = "in batches" if batched else "one at a time"
    print(f"{seconds:.1f} s, {counts.requests / seconds:,.0f} requests a second, {manner}")
