"""What the tests of near caches share."""

import contextlib
import json
import subprocess
import sys

from rjcache import Client
from tests.support import ROOT, wait_until


def read(cache, key):
    """The value, and whether the near cache gave it."""
    before = cache.counters.near_hits
    return cache.get(key), cache.counters.near_hits > before


def hold(cache, *keys):
    """Read each until it is answered from a copy."""
    for key in keys:
        wait_until(lambda key=key: read(cache, key)[1], what=f"a copy of {key}", interval=0)


def near_metric(cluster, name):
    return sum(cluster.metrics(node)[f"near_{name}"] for node in cluster.node_ids)


class Holder:
    """A client with a near cache, in a process of its own."""

    def __init__(self, process):
        self.process = process

    def read(self, key):
        return tuple(self._ask("read", key))

    def hold(self, *keys):
        self._ask("hold", *keys)

    def _ask(self, *words):
        print(json.dumps(words), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


@contextlib.contextmanager
def holder_process(url, namespace):
    command = [sys.executable, "-m", "tests.support.near", url, namespace]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, text=True, **pipes) as process:
        try:
            yield Holder(process)
        finally:
            process.kill()


if __name__ == "__main__":
    client = Client(sys.argv[1], namespace=sys.argv[2], near_cache="1MiB")
    for line in sys.stdin:
        order, *arguments = json.loads(line)
        print(json.dumps({"read": read, "hold": hold}[order](client, *arguments)), flush=True)
