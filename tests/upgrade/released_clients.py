"""A release's own clients, as part of a checked load."""

import contextlib
import json
import pickle
import subprocess
from pathlib import Path

from rjcache._tools.chaos.call import UNKNOWN, RecordedCall
from rjcache._tools.chaos.recording import as_recorded
from tests.support.checked_load import KEYS, OPERATIONS
from tests.upgrade.releases import RELEASES


def call_of(fields):
    # The first release records what a Redis client stored as bytes, and this code as text.
    values = {name: as_recorded(fields.get(name, UNKNOWN)) for name in ("result", "expected")}
    return RecordedCall(**fields | values)


@contextlib.contextmanager
def clients_of(release, cluster, history, *, deletes_prefixes):
    settings = {
        "release": release.name,
        "urls": {name: getattr(cluster, name) for name in ("url", "grpc_url", "etcd_url")},
        "keys": KEYS,
        "seed": 1 + RELEASES.index(release),
        "deletes_prefixes": deletes_prefixes,
    }
    script = Path(__file__).with_name("released_load.py")
    command = [release.python, "-P", script, json.dumps(settings)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as clients:
        assert clients.stdout.readline() == b"ready\n"
        yield
        output = clients.communicate(timeout=60)[0]
    assert clients.returncode == 0
    calls = [call_of(fields) for fields in pickle.loads(output)]
    assert {call.kind for call in calls} == OPERATIONS
    history.calls.extend(calls)
