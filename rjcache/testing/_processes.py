"""Named child processes, run through a supervisor so that none outlives this process."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, cast

from rjcache._errors import CacheError
from rjcache._net.access import LOCAL_ETCD

_SUPERVISOR = Path(__file__).with_name("_supervisor.py")
_LOG_LINES_QUOTED = 8


class Processes:
    def __init__(self) -> None:
        self._owner = os.getpid()
        # Settings meant for a real deployment must not reach this one.
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("RJCACHE_", "ETCD_"))
        }
        # In a session of its own, so that a signal to this process's group spares it.
        self._supervisor = subprocess.Popen(
            [sys.executable, "-I", "-S", str(_SUPERVISOR), str(self._owner)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**environment, LOCAL_ETCD: "1"},
            start_new_session=True,
        )
        self._requests = cast(IO[bytes], self._supervisor.stdin)
        self._answers = cast(IO[bytes], self._supervisor.stdout)
        self._lock = threading.Lock()
        self._last_request = 0
        self._exit_codes: dict[str, int | None] = {}
        self.pids: dict[str, int] = {}
        self.frozen: set[str] = set()
        self.folder = Path(self._receive())

    def spawn(self, name: str, command: Sequence[str]) -> None:
        self.pids[name] = self._call("spawn", name, list(command), str(self.log(name)))
        self.frozen.discard(name)

    def send(self, name: str, number: signal.Signals) -> None:
        self._call("send", name, number)
        if number == signal.SIGSTOP:
            self.frozen.add(name)
        elif number in (signal.SIGCONT, signal.SIGKILL):
            self.frozen.discard(name)

    def exit_codes(self) -> dict[str, int | None]:
        """In order of first start. None for those still running. A fork gets the last it knew."""
        if os.getpid() == self._owner:
            states = self._call("states")
            self._exit_codes = {name: code for name, (_, code) in states.items()}
            # An etcd that was restarted has a new one.
            self.pids.update({name: pid for name, (pid, _) in states.items()})
        return self._exit_codes

    def running(self, prefix: str = "") -> list[str]:
        codes = self.exit_codes()
        return [name for name, code in codes.items() if code is None and name.startswith(prefix)]

    def log(self, name: str) -> Path:
        return self.folder / f"{name}.log"

    def exit_report(self, name: str) -> str:
        code = self.exit_codes()[name] or 0
        ending = f"was ended by signal {-code}" if code < 0 else f"exited with status {code}"
        lines = self.log(name).read_text(errors="replace").splitlines()[-_LOG_LINES_QUOTED:]
        return "\n".join([f"{name} {ending}." + (" Its log ends:" if lines else ""), *lines])

    def close(self) -> None:
        # A fork inherits this object, but the processes stay its parent's.
        if os.getpid() != self._owner:
            return
        self._supervisor.terminate()
        with contextlib.suppress(BrokenPipeError):
            self._requests.close()
        if self._supervisor.wait() != 0:
            shutil.rmtree(self.folder, ignore_errors=True)
        self._answers.close()

    def _call(self, method: str, *arguments: object) -> Any:
        if os.getpid() != self._owner:
            raise CacheError("only the process that started a local cluster can control it")
        with self._lock:
            self._last_request += 1
            request = {"id": self._last_request, "method": method, "arguments": arguments}
            with contextlib.suppress(BrokenPipeError):
                self._requests.write(json.dumps(request).encode() + b"\n")
                self._requests.flush()
            return self._receive()

    def _receive(self) -> Any:
        for line in self._answers:
            answer = json.loads(line)
            # An interrupted call leaves its answer behind.
            if answer["id"] == self._last_request:
                if "error" in answer:
                    raise CacheError(f"cannot start a local cluster's process: {answer['error']}")
                return answer["result"]
        raise CacheError("the local cluster is gone: the process that kept it has ended")
