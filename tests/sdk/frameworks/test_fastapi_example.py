from concurrent.futures import ThreadPoolExecutor

import pytest

from rjcache.testing import LocalCluster
from tests.sdk.frameworks.serving import serving

pytestmark = pytest.mark.cluster


UVICORN = "uvicorn --fd {fd} --app-dir examples/fastapi service:app"
PATH = "/primes/1000000"


def test_the_service_computes_once_forgets_and_outlives_its_cache():
    with LocalCluster(1) as cluster, serving(UVICORN, cluster) as request:
        assert request("/primes/2", timeout=60)["primes"] == 1
        with ThreadPoolExecutor(10) as pool:
            first, *rest = pool.map(request, [PATH] * 10)
        assert first["primes"] == 78_498
        assert rest == [first] * 9

        assert request(PATH, "DELETE") == {"deleted": True}
        assert request(PATH)["computed_at"] != first["computed_at"]

        cluster.kill(*cluster.node_ids)
        assert request(PATH)["primes"] == 78_498
        with pytest.raises(AssertionError, match="503"):
            request(PATH, "DELETE")
