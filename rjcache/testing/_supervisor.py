"""The process that owns a local cluster's children and folder, and outlives their creator.

A killed process cannot clean up, so this one does it. It runs as a script on the standard library
alone, takes one JSON request a line on standard input, and answers each on standard output.
"""

import contextlib
import ctypes
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any, NamedTuple

_POLL_INTERVAL = 0.1
_PR_SET_PDEATHSIG = 1
# The `local` extra's etcd dies with these words if a caller gives up on a read that it has begun,
# as callers do on a busy host or after a freeze. Its data is whole, so it is started again.
_ETCD_PANIC = b"\npanic: unexpected error during txn\n"


class _Start(NamedTuple):
    command: list[str]
    log: str
    # How much was in the log by then.
    log_size: int


class Supervisor:
    def __init__(self) -> None:
        self.folder = tempfile.mkdtemp(prefix="rjcache-")
        self._children: dict[str, subprocess.Popen[bytes]] = {}
        # Of the children that nobody has told to end.
        self._starts: dict[str, _Start] = {}

    def spawn(self, name: str, command: list[str], log: str) -> int:
        with open(log, "ab") as output:
            start = _Start(command, log, output.tell())
            child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0,
                preexec_fn=_die_with_parent,
            )
        self._children[name], self._starts[name] = child, start
        return child.pid

    def send(self, name: str, number: int) -> None:
        if number in (signal.SIGTERM, signal.SIGKILL):
            self._starts.pop(name, None)
        child = self._child(name)
        # Until a child is reaped, no other process can have its id.
        if child.poll() is None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, number)

    def states(self) -> dict[str, tuple[int, int | None]]:
        """Each child's process id, and its exit code if it has ended."""
        children = {name: self._child(name) for name in self._children}
        return {name: (child.pid, child.returncode) for name, child in children.items()}

    def clean_up(self) -> None:
        for name in self._children:
            self.send(name, signal.SIGKILL)
        for child in self._children.values():
            child.wait()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _child(self, name: str) -> "subprocess.Popen[bytes]":
        """Reaps it if it has ended, and replaces it if that was by etcd's panic."""
        if self._children[name].poll() is not None and (start := self._starts.pop(name, None)):
            with contextlib.suppress(OSError), open(start.log, "rb") as log:
                log.seek(start.log_size)
                if _ETCD_PANIC in log.read():
                    self.spawn(name, start.command, start.log)
        return self._children[name]


def _die_with_parent() -> None:
    # For when the supervisor itself is killed.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _requests(owner: int, stop_signals: list[int]) -> Iterator[dict[str, Any]]:
    pending = b""
    # The end of the pipe is not enough: a fork of the owner would hold it open.
    while not stop_signals and os.getppid() == owner:
        if select.select([0], [], [], _POLL_INTERVAL)[0]:
            received = os.read(0, 65536)
            if not received:
                return
            *lines, pending = (pending + received).split(b"\n")
            yield from map(json.loads, lines)
        else:
            yield {}


def _answer(**fields: object) -> None:
    os.write(1, json.dumps(fields).encode() + b"\n")


def main(owner: int) -> None:
    stop_signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda received, _: stop_signals.append(received))
    supervisor = Supervisor()
    try:
        _answer(id=0, result=supervisor.folder)
        for request in _requests(owner, stop_signals):
            if not request:
                # Reaps those that something else has killed.
                supervisor.states()
                continue
            try:
                result = getattr(supervisor, request["method"])(*request["arguments"])
            except OSError as error:
                _answer(id=request["id"], error=str(error))
            else:
                _answer(id=request["id"], result=result)
    except BrokenPipeError:
        pass
    finally:
        supervisor.clean_up()


if __name__ == "__main__":
    main(int(sys.argv[1]))
