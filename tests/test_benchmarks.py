import contextlib
import json
import shutil
import subprocess
import sys

import pytest

from benchmarks.redis_driver import Driver, Plan, Shape
from benchmarks.redis_work import COMMON, LOCK_RELEASE, RATE_LIMIT
from benchmarks.servers import PACKAGES, redis_servers
from tests.support import ROOT

pytestmark = [pytest.mark.cluster, pytest.mark.long]


@pytest.mark.skipif(not all(map(shutil.which, PACKAGES)), reason=f"needs {list(PACKAGES)}")
@pytest.mark.timeout(600)
def test_the_benchmark_runs(tmp_path):
    command = [sys.executable, "-m", "benchmarks", "--quick", "--out", tmp_path]
    table = subprocess.check_output(command, cwd=ROOT, text=True)
    results = json.loads((tmp_path / "results.json").read_text())
    assert {"rjcache", "pymemcache", "redis-py"} <= {each["client"] for each in results["speeds"]}
    assert all(each["keys_a_second"] > 0 for each in results["speeds"])
    assert results["figures"]
    assert all(figure["name"] in table for figure in results["figures"])
    assert (tmp_path / "speed.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture(scope="module")
def redis_server():
    if not shutil.which("redis-server"):
        pytest.skip("needs redis-server")
    with redis_servers(1) as running:
        yield running


@pytest.mark.parametrize("work", [*COMMON, RATE_LIMIT, LOCK_RELEASE], ids=lambda work: work.name)
def test_redis_gives_the_replies_that_a_plan_expects_turn_after_turn(redis_server, work):
    """The plan comes back to its first keys, which a brief run's does not."""
    plan = Plan(work, Shape(connections=50, depth=16), visits=12_000)
    with contextlib.closing(Driver(plan, redis_server)) as driver:
        for seconds in (0, 60, 60):
            assert driver.take_turn(seconds).microseconds_a_command > 0


def test_a_release_of_a_lock_that_is_not_held_stops_the_benchmark(redis_server):
    unheld = LOCK_RELEASE._replace(preparation=lambda visit: ["DEL", visit.key])
    plan = Plan(unheld, Shape(connections=1, depth=1), visits=1)
    with (
        contextlib.closing(Driver(plan, redis_server)) as driver,
        pytest.raises(AssertionError, match="read b':0"),
    ):
        driver.take_turn(0)
