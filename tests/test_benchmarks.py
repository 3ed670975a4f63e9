import json
import shutil
import subprocess
import sys

import pytest

from benchmarks.servers import PACKAGES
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
