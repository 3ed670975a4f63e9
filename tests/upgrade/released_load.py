"""Run by the last release's Python: its clients load a cluster until standard input closes.

It prints "ready" once they run, and at the end each call that they made, as a line of JSON.
"""

import dataclasses
import itertools
import json
import sys
from types import SimpleNamespace

from rjcache._chaos.checker import UNKNOWN
from rjcache._chaos.load import Load

url, grpc_url, etcd_url, keys = sys.argv[1:]
load = Load(SimpleNamespace(url=url, grpc_url=grpc_url, etcd_url=etcd_url), int(keys), seed=1)
# The checker needs these clients' values to differ from the others'.
load.history.serials = itertools.count(10**9)
with load:
    print("ready", flush=True)
    sys.stdin.read()
    load.sweep()
for call in load.history.calls:
    fields = dataclasses.asdict(call) | {"client": f"released {call.client}"}
    if call.result is UNKNOWN:
        del fields["result"]
    print(json.dumps(fields))
