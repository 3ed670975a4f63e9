"""What tests of every kind share."""

import contextlib
import os
import sys
import time
from pathlib import Path

import pytest

from tests.support import forks

ROOT = Path(__file__).parents[2]


def wait_until(condition, timeout=10.0, what=None, interval=0.02):
    """Poll until `condition()` is true, and return what it gave."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"waited {timeout:g} s for {what or condition.__name__}")
        time.sleep(interval)
    return result


def long(*values, id=None):
    """A case of a parametrized test that is left to `make test-long`."""
    return pytest.param(*values, marks=pytest.mark.long, id=id)


def real_trace(name):
    """The path of a real request log. Skips the test where there is none."""
    folder = os.environ.get("RJCACHE_TRACES")
    if not folder:
        pytest.skip(f"needs {name}: set RJCACHE_TRACES to the folder that holds it")
    path = Path(folder, name)
    if not path.is_file():
        pytest.skip(f"needs {name}, which is not in RJCACHE_TRACES ({folder})")
    return path


def command_line(*arguments):
    return [sys.executable, "-m", "rjcache", *map(str, arguments)]


def run_rjcache(*arguments, stdin=b"", env=None, timeout=240):
    """Run the command as a user would. Bytes that are not UTF-8 come back as surrogates."""
    done = forks.run(command_line(*arguments), stdin, {**os.environ, **(env or {})}, timeout)
    done.stdout = done.stdout.decode(errors="surrogateescape")
    done.stderr = done.stderr.decode(errors="surrogateescape")
    return done


def error_line(done):
    """The one line with which a command failed."""
    assert done.returncode != 0
    assert len(done.stderr.splitlines()) == 1, done.stderr
    assert done.stderr.startswith("error: ")
    return done.stderr


def memory_of(pid, field="VmRSS"):
    """Bytes, from the process's status in /proc."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024


def sockets():
    """Those open in this process, by names that later ones do not get."""
    files = set()
    for fd in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            files.add(os.readlink(f"/proc/self/fd/{fd}"))
    return {file for file in files if file.startswith("socket:")}


def sockets_open():
    return len(sockets())


def is_running(pid):
    """False for a zombie too, since an orphan stays one where PID 1 does not reap."""
    try:
        stat = Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        try:
            os.kill(pid, 0)
        except ProcessLookupError:
            return False
        return True
    return stat.rpartition(")")[2].split()[0] != "Z"
