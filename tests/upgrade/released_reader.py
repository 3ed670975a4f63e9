"""Run by a release's Python: reads keys in every way that its SDK can, whenever it is asked.

Each line of standard input is a list of keys. The answer is a line with what each way found. Its
clients last from one line to the next, and so do their near copies.
"""

import contextlib
import json
import sys

from rjcache import Client


class Missed(Exception):
    """Ends a computation, so that the read stores nothing."""


def give_up():
    raise Missed


def computed(client, key):
    with contextlib.suppress(Missed):
        return client.get_or_compute(key, give_up)


def versioned(client, key):
    return (found := client.get_versioned(key)) and found.value


def read(client, keys):
    ways = {
        "get": {key: client.get(key) for key in keys},
        "get_many": client.get_many(keys),
        "get_versioned": {key: versioned(client, key) for key in keys},
        "get_or_compute": {key: computed(client, key) for key in keys},
    }
    return {
        way: {key: repr(value) for key, value in found.items() if value is not None}
        for way, found in ways.items()
    }


clients = {
    name: Client(**options, timeout=20, strict=True)
    for name, options in json.loads(sys.argv[1]).items()
}
for line in sys.stdin:
    keys = json.loads(line)
    found = {
        f"{name} {way}": values
        for name, client in clients.items()
        for way, values in read(client, keys).items()
    }
    near_hits = clients["near"].counters.near_hits if "near" in clients else 0
    print(json.dumps({"found": found, "near_hits": near_hits}), flush=True)
