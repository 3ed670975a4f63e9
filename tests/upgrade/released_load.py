"""Run by a release's Python: its clients load a cluster until standard input closes.

It prints "ready" once they run, and at the end pickles the fields of each call that they made.
"""

import itertools
import json
import pickle
import sys
from types import SimpleNamespace

settings = json.loads(sys.argv[1])
if settings["release"] == "first":
    from rjcache._chaos.checker import UNKNOWN
    from rjcache._chaos.load import Load

    options = {}
else:
    from rjcache._tools.chaos.call import UNKNOWN
    from rjcache._tools.chaos.load import Load

    options = {"deletes_prefixes": settings["deletes_prefixes"]}

load = Load(SimpleNamespace(**settings["urls"]), settings["keys"], settings["seed"], **options)
# The checker needs these clients' values to differ from every other process's.
load.history.serials = itertools.count(settings["seed"] * 10**9)
with load:
    print("ready", flush=True)
    sys.stdin.read()
    load.sweep()
calls = [dict(vars(call)) for call in load.history.calls]
for fields in calls:
    fields["client"] = f"{settings['release']} release's {fields['client']}"
    if fields["result"] is UNKNOWN:
        del fields["result"]
pickle.dump(calls, sys.stdout.buffer)
