"""The pages that a Django site serves while one of its cache's nodes is dead."""

import contextlib
import functools
import http.client
import random
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks import outage, servers
from benchmarks.figures import Effort, Figure
from benchmarks.outage_floor import NOTICE_VARIABLE
from rjcache.testing._ports import Ports
from rjcache.testing._processes import Processes

_WORKERS = 4
_VISITORS = 20
_PAGES_A_SECOND = 100
_POPULAR_PAGES = 100
# The other requests are for a page that nobody has asked for before.
_POPULAR_SHARE = 0.9
_BACKEND = "rjcache.django.RJCache"
_FOREWARNED = "benchmarks.outage_floor.ForewarnedCache"


class _Visit(NamedTuple):
    began: float
    ended: float
    got_page: bool


class _Result(NamedTuple):
    uncached_seconds: float
    errors: int
    rate_before: float
    # From the kill until the ring has healed.
    rate_after: float


def measure(effort: Effort) -> Iterator[Figure]:
    steady, flat_out = _kill_under(_VISITORS / _PAGES_A_SECOND, effort), _kill_under(0, effort)
    # Flat out, the rate must fall however well the cache copes: the dead node's pages are made
    # again for every request, and no worker has time to spare for that.
    floor = _kill_under(0, effort, _FOREWARNED)
    yield Figure("Django: a page that is not cached", 1000 * steady.uncached_seconds, "ms")
    errors = steady.errors + flat_out.errors
    yield Figure("Django, a node killed: error pages", errors, "", at_most=0)
    for pace, result, target in (
        ("steady", steady, 0.8),
        ("flat out", flat_out, 0.8),
        ("flat out, misses at no cost", floor, None),
    ):
        yield Figure(f"Django, {pace}: pages before the kill", result.rate_before, "a second")
        name = f"Django, {pace}: rate until the ring heals, over that before"
        yield Figure(name, result.rate_after / result.rate_before, "x", at_least=target)
    name = "Django, flat out: rate until the ring heals, over that with misses at no cost"
    yield Figure(name, flat_out.rate_after / floor.rate_after, "x", at_least=0.8)


def _kill_under(interval: float, effort: Effort, backend: str = _BACKEND) -> _Result:
    with (
        outage.new_cluster(effort) as cluster,
        tempfile.TemporaryDirectory() as folder,
        _site(cluster.url, backend, notice := Path(folder, "dead")) as address,
    ):

        def kill(node: str) -> None:
            notice.write_text(node)
            cluster.kill(node)

        first = [_visit(address, f"popular-{number}") for number in range(_POPULAR_PAGES)]
        visitors = [functools.partial(_browse, address, n, interval) for n in range(_VISITORS)]
        times, visits = outage.run(cluster, kill, visitors, effort)

    def rate(start: float, end: float) -> float:
        return sum(each.got_page and start <= each.ended < end for each in visits) / (end - start)

    return _Result(
        uncached_seconds=statistics.median(each.ended - each.began for each in first),
        errors=sum(not each.got_page for each in first + visits),
        rate_before=rate(times.load_began, times.failed),
        rate_after=rate(times.failed, times.healed),
    )


def _browse(address: str, visitor: int, interval: float, over: threading.Event) -> list[_Visit]:
    """Asks for a page every `interval` seconds. A slow page delays the next, for good."""
    rng, visits = random.Random(visitor), list[_Visit]()
    due = time.monotonic() + interval * visitor / _VISITORS
    while not over.wait(max(due - time.monotonic(), 0)):
        popular, new = f"popular-{rng.randrange(_POPULAR_PAGES)}", f"new-{visitor}-{len(visits)}"
        visits.append(_visit(address, popular if rng.random() < _POPULAR_SHARE else new))
        due = max(due + interval, visits[-1].ended)
    return visits


def _visit(address: str, title: str) -> _Visit:
    began, got_page = time.monotonic(), False
    with (
        contextlib.closing(http.client.HTTPConnection(address, timeout=30)) as connection,
        contextlib.suppress(OSError, http.client.HTTPException),
    ):
        connection.request("GET", f"/{title}")
        response = connection.getresponse()
        got_page = response.status == 200 and f"<h1>{title}</h1>".encode() in response.read()
    return _Visit(began, time.monotonic(), got_page)


@contextlib.contextmanager
def _site(url: str, backend: str, notice: Path) -> Iterator[str]:
    """Runs it in synchronous gunicorn workers, and gives its address."""
    with contextlib.closing(Ports()) as ports, contextlib.closing(Processes()) as processes:
        address, root = ports.reserve(), Path(__file__).parents[1]
        variables = {"RJCACHE_URL": url, "CACHE_BACKEND": backend, NOTICE_VARIABLE: notice}
        flags = [f"--bind={address}", f"--workers={_WORKERS}", f"--chdir={root}"]
        flags += [f"--env={name}={value}" for name, value in variables.items()]
        command = [sys.executable, "-m", "gunicorn", "--preload", "--no-control-socket", *flags]
        processes.spawn("site", [*command, "benchmarks.outage_site"])
        servers.wait_for(lambda: _visit(address, "first").got_page, "the site to start")
        yield address
