import contextlib
import os
import pty
import subprocess

from tests.support import command_line


def on_terminal(*arguments):
    """The bytes that the command sends to a terminal."""
    ours, theirs = pty.openpty()
    env = {**os.environ, "TERM": "xterm"}
    shown = b""
    with subprocess.Popen(command_line(*arguments), stdout=theirs, stderr=theirs, env=env):
        os.close(theirs)
        # Linux reports the other end's closing as an error.
        with contextlib.suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    return shown
