"""A daemon with no token keeps to loopback. No daemon runs here, so nothing is ever bound."""

import importlib

import pytest
import typer.testing

from tests.daemons.security.secured import TOKEN

OPEN_DOORS = [
    ("rjcache_node", ["--listen=0.0.0.0:7400", "--advertise=127.0.0.1"]),
    ("rjcache_node", ["--listen=[::]:7400", "--advertise=127.0.0.1"]),
    ("rjcache_node", ["--grpc-listen=0.0.0.0:7401", "--grpc-advertise=127.0.0.1"]),
    ("rjcache_node", ["--redis-listen=0.0.0.0:6379"]),
    ("rjcache_coordinator", ["--listen=0.0.0.0:7410", "--advertise=127.0.0.1"]),
]


@pytest.fixture
def starts(monkeypatch):
    """Whether these options get a daemon as far as running, and what it said if not."""

    def attempt(package, options, **variables):
        module, started = importlib.import_module(f"{package}.__main__"), []
        monkeypatch.setattr(module, "run_daemon", lambda *given, **_: started.append(given))
        result = typer.testing.CliRunner().invoke(module.app, options, env=variables)
        return bool(started), f"{result.output} {result.exception}"

    return attempt


@pytest.mark.parametrize(("package", "options"), OPEN_DOORS)
def test_beyond_loopback_takes_a_token_or_insecure(starts, package, options):
    for no_token in (None, " \n"):
        started, said = starts(package, options, RJCACHE_TOKEN=no_token)
        assert not started
        assert "token" in said.lower()
    assert starts(package, options, RJCACHE_TOKEN=TOKEN)[0]
    assert starts(package, [*options, "--insecure"])[0]


@pytest.mark.parametrize("package", ["rjcache_node", "rjcache_coordinator"])
def test_a_bad_token_file_stops_a_daemon_and_is_not_quoted(starts, package, tmp_path):
    file = tmp_path / "token"
    for content in ("", f"{TOKEN} b c", f"{TOKEN}é"):
        file.write_text(content)
        started, said = starts(package, [f"--token-file={file}"])
        assert not started
        assert "token" in said.lower() and TOKEN not in said
    file.write_text(f"{TOKEN}\n")
    assert starts(package, [f"--token-file={file}"])[0]
