import importlib
import re
import sys
from importlib.metadata import version

import pytest

from rjcache._tools.cli import advice
from tests.support import ROOT

PROGRAMS = ["rjcache._tools.cli", "rjcache_node.__main__", "rjcache_coordinator.__main__"]


@pytest.fixture
def run(monkeypatch, capsys):
    def run(program, *arguments):
        monkeypatch.setattr(sys, "argv", ["program", *arguments])
        with pytest.raises(SystemExit, match=r"^0$"):
            importlib.import_module(program).main()
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("program", PROGRAMS)
def test_version(run, program):
    assert run(program, "--version") == f"rjcache {version('rjcache')}\n"


@pytest.mark.parametrize(
    "command",
    [*([each] for each in PROGRAMS), [PROGRAMS[0], "replay"], [PROGRAMS[0], "simulate", "trace"]],
    ids=" ".join,
)
def test_h_gives_help_in_which_flags_take_no_value(run, command):
    shown = run(*command, "-h")
    assert shown == run(*command, "--help")
    assert "Usage" in shown
    assert "bool" not in shown


@pytest.mark.parametrize("pattern", advice._REWORDINGS)
def test_each_rewording_still_has_its_message(pattern):
    """So that a change to the library's wording does not bring Python's advice back."""
    start = re.split(r"\\|\.\*| must", pattern.removeprefix("^"))[0].removesuffix("TLS")
    files = [*ROOT.glob("rjcache/**/*.py"), *ROOT.glob("node/**/*.py")]
    assert any(start in path.read_text() for path in files if path.name != "advice.py")
