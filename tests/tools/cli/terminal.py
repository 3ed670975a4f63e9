import contextlib
import os
import pty
import signal
import subprocess

from tests.support import command_line


def on_terminal(*arguments, interrupt_at=None, env=None, typed=b""):
    """The bytes that the command sends to a terminal. Ctrl-C follows `interrupt_at`."""
    ours, theirs = pty.openpty()
    env = {**os.environ, "TERM": "xterm", **(env or {})}
    shown = b""
    command = command_line(*arguments)
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, env=env) as process:
        os.close(theirs)
        os.write(ours, typed)
        # Linux reports the other end's closing as an error.
        with contextlib.suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
                if interrupt_at and interrupt_at in shown:
                    process.send_signal(signal.SIGINT)
                    interrupt_at = None
    os.close(ours)
    return shown
