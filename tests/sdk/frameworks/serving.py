"""Real web servers, on loopback."""

import contextlib
import http.client
import json
import os
import signal
import socket
import subprocess
import sys

from tests.support import ROOT


@contextlib.contextmanager
def serving(command, cluster):
    """Run `python -m command`, with `{fd}` a listening socket. Gives a function that asks it."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address, fd = listener.getsockname(), listener.fileno()
        server = subprocess.Popen(
            [sys.executable, "-m", *command.format(fd=fd).split()],
            cwd=ROOT,
            env={**os.environ, "RJCACHE_URL": cluster.url},
            pass_fds=[fd],
            start_new_session=True,
        )

    def request(path, method="GET", timeout=15):
        connection = http.client.HTTPConnection(*address, timeout=timeout)
        with contextlib.closing(connection):
            connection.request(method, path)
            response = connection.getresponse()
            body = response.read()
        assert response.status == 200, (response.status, body)
        return json.loads(body)

    try:
        yield request
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()
