import subprocess
import sys

import pytest

# In a process of its own, since a fork from C is sound only while there is one thread.
PROGRAM = """
import ctypes, os, sys
from rjcache._net import same_process

{system}

def is_sound(inherited, generations):
    own = same_process.same_process_check()
    if generations:
        if (child := {fork}()) == 0:
            os._exit(not is_sound([*inherited, own], generations - 1))
        if os.waitpid(child, 0)[1]:
            return False
    return own() and not any(check() for check in inherited)

assert is_sound([], 2)
"""

SYSTEMS = {
    "this one": "",
    "not Linux": "sys.platform = 'darwin'",
    "a kernel without the advice": "same_process._MADV_WIPEONFORK = 999",
    "an emulator that ignores advice": "same_process._takes = lambda page, advice: True",
}


@pytest.mark.parametrize("fork", ["os.fork", "ctypes.PyDLL(None).fork"])
@pytest.mark.parametrize("system", SYSTEMS)
def test_a_check_holds_only_in_the_process_that_made_it(system, fork):
    program = PROGRAM.format(system=SYSTEMS[system], fork=fork)
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert done.returncode == 0, done.stderr
