"""Which functions share results: `name=`, and functions in scripts."""

import asyncio
import subprocess
import sys
import uuid
import warnings

import pytest

from rjcache import AsyncClient, Client
from rjcache.testing import LocalCluster

pytestmark = pytest.mark.cluster

SCRIPT = """
import multiprocessing, pathlib, sys
from rjcache import Client

cache = Client(sys.argv[1], namespace=sys.argv[2], strict=True, timeout=20)

@cache.cached({options})
def settings():
    return pathlib.Path(__file__).parent.name

def forget():
    print(settings.invalidate())

if __name__ == "__main__":
    print(settings(), flush=True)
    if sys.argv[3:]:
        child = multiprocessing.get_context(sys.argv[3]).Process(target=forget)
        child.start()
        child.join()
"""
# What a client with no `name=` makes of `settings()` in any `main.py`.
RELEASED_KEY = "main.settings:6b15431f0b1913043099d432ca9f4e08dfee800afb092f68ca57b503e488823e"


@pytest.fixture(scope="module")
def url():
    with LocalCluster(nodes=1) as cluster:
        yield cluster.url


@pytest.fixture
def cache(url, namespace):
    with Client(url, namespace=namespace, strict=True, timeout=20) as client:
        yield client


@pytest.fixture
def run(url, namespace, tmp_path):
    """Writes the script at `path` and runs it. Gives the words it printed, and its warnings."""

    def run(path, command, *, name=None, folder="", child=()):
        (script := tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        script.write_text(SCRIPT.format(options=f"name={name!r}" if name else ""))
        done = subprocess.run(
            [sys.executable, *command.split(), url, namespace, *child],
            cwd=tmp_path / folder,
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.split(), [line for line in done.stderr.splitlines() if "Warning" in line]

    return run


@pytest.mark.parametrize(
    ("path", "command", "folder"),
    [
        ("billing/main.py", "billing/main.py", ""),
        ("billing/main.py", "-m main", "billing"),
        ("billing/__main__.py", "billing", ""),
    ],
)
def test_a_function_in_a_script_is_warned_of(run, path, command, folder):
    _, [warning] = run(path, command, folder=folder)
    assert f"{path}:7: RuntimeWarning" in warning
    assert "name=" in warning


def test_scripts_with_names_keep_apart_wherever_they_are_deployed(run):
    assert run("billing/main.py", "billing/main.py", name="billing.settings") == (["billing"], [])
    assert run("search/main.py", "search/main.py", name="search.settings") == (["search"], [])
    assert run("v2/start.py", "v2/start.py", name="billing.settings") == (["billing"], [])


def test_modules_of_packages_keep_apart_with_no_warning(run):
    assert run("billing/main.py", "-m billing.main") == (["billing"], [])
    assert run("search/main.py", "-m search.main") == (["search"], [])


@pytest.mark.parametrize("name", [None, "main.settings"])
def test_a_script_keeps_its_released_key(run, cache, name):
    cache.put(RELEASED_KEY, "released")
    assert run("v2/main.py", "v2/main.py", name=name)[0] == ["released"]
    cache.delete(RELEASED_KEY)
    assert run("v3/main.py", "v3/main.py", name=name)[0] == ["v3"]


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
@pytest.mark.parametrize(("command", "warned"), [("billing/main.py", 1), ("-m billing.main", 0)])
def test_a_child_process_shares_the_key_and_does_not_warn_again(run, command, warned, method):
    words, warnings = run("billing/main.py", command, child=[method])
    assert (words, len(warnings)) == (["billing", "True"], warned)


def test_functions_of_one_name_share_results_across_both_clients(cache, url, namespace):
    @cache.cached(name="shop.token")
    def token(user):
        return uuid.uuid4()

    @AsyncClient(url, namespace=namespace, strict=True, timeout=20).cached(name="shop.token")
    async def renamed(user):
        return uuid.uuid4()

    first = token(1)
    assert asyncio.run(renamed(1)) == first
    assert asyncio.run(renamed.invalidate(1))
    assert token(1) != first
    asyncio.run(renamed.invalidate_all())
    assert not token.invalidate(1)


def test_a_name_tells_closures_and_lambdas_apart(cache):
    def scaler(factor, name):
        return cache.cached(name=name)(lambda number: factor * number)

    with warnings.catch_warnings(action="error"):
        assert [scaler(2, "double")(1), scaler(3, "triple")(1)] == [2, 3]
    with pytest.warns(RuntimeWarning, match="another factor"):
        scaler(4, "double")


def test_invalidate_all_spares_a_name_that_goes_on_after_a_colon(cache):
    short, long = (cache.cached(name=name)(lambda: uuid.uuid4()) for name in ("shop", "shop:token"))
    first = long()
    short.invalidate_all()
    assert long() == first


@pytest.mark.parametrize(("name", "error"), [("", ValueError), (b"shop", TypeError)])
def test_a_bad_name_is_refused(cache, name, error):
    with pytest.raises(error, match="name must"):
        cache.cached(name=name)
