"""python -m tests.fuzz TARGET SECONDS [FILE...]: fuzz one target, or replay these inputs on it."""

import os
import sys
from pathlib import Path

import atheris

# Under the sanitizers the compiled code guides the fuzzer, and tracing Python would only slow it.
traced = ["tests.fuzz.tape"] if "ASAN_OPTIONS" in os.environ else ["rjcache", "rjcache_node"]
with atheris.instrument_imports(include=traced):
    from tests.fuzz.targets import TARGETS

if len(sys.argv) < 3 or sys.argv[1] not in TARGETS or not sys.argv[2].isdecimal():
    sys.exit(f"{__doc__}\nThe targets are {', '.join(TARGETS)}.")
program, name, seconds, *replays = sys.argv

corpus = Path("build/fuzz", name)
corpus.mkdir(parents=True, exist_ok=True)
for number, seed in enumerate(TARGETS[name].seeds):
    (corpus / f"seed-{number}").write_bytes(seed)

options = [f"-max_total_time={seconds}", f"-artifact_prefix={corpus}-", "-timeout=20"]
atheris.Setup([program, *options, *(replays or [str(corpus)])], TARGETS[name].check)
atheris.Fuzz()
