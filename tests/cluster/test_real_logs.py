import functools
import gzip
import json

import pytest

from rjcache.testing import LocalCluster
from tests.support import real_trace, run_rjcache
from tests.support.stores import needs_compiled

pytestmark = [pytest.mark.cluster, pytest.mark.long]


@pytest.fixture(scope="module")
def roomy():
    with LocalCluster(3) as cluster:
        yield cluster


def replay(path, url, *options):
    done = run_rjcache("replay", path, "--url", url, "--json", *options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("name", "url", "requests", "keys"),
    [
        ("web07.txt.gz", "url", 76_118, 20_484),
        ("web07.txt.gz", "grpc_url", 76_118, 20_484),
        ("nasa-19950801.csv", "url", 30_969, 2_088),
    ],
)
def test_with_room_each_key_misses_exactly_once(roomy, name, url, requests, keys):
    report = replay(real_trace(name), getattr(roomy, url), "--namespace", f"{name} {url}")
    assert (report["requests"], report["misses"], report["errors"]) == (requests, keys, 0)
    assert report["hits"] == requests - keys


@pytest.mark.timeout(300)
def test_three_small_cachetools_stores_hit_as_often_as_one_exact_lru_cache():
    path = real_trace("web07.txt.gz")
    exact = functools.lru_cache(maxsize=3000)(len)
    keys = gzip.decompress(path.read_bytes()).split()
    for key in keys:
        exact(key)
    exact_ratio = exact.cache_info().hits / len(keys)
    assert round(exact_ratio, 3) == 0.585

    with LocalCluster(3, max_items=1000, store="cachetools") as cluster:
        report = replay(path, cluster.url)
    assert report["errors"] == 0
    assert report["hit_ratio"] == pytest.approx(exact_ratio, abs=0.015)


@needs_compiled
@pytest.mark.timeout(300)
def test_three_small_packed_stores_hit_more_often_than_that():
    with LocalCluster(3, max_items=1000) as cluster:
        report = replay(real_trace("web07.txt.gz"), cluster.url)
    assert report["errors"] == 0
    assert report["hit_ratio"] >= 0.605
