"""The links of a cluster under load do not depend on the interpreter that makes the load."""

import ctypes
import os
import shlex

import pytest

from rjcache._tools.chaos.run import cluster_for
from tests.support import command_line

pytestmark = pytest.mark.cluster


def test_calls_pass_while_this_process_holds_the_gil():
    with cluster_for(keys=100) as cluster:
        command = shlex.join(command_line("put", "key", "1", "--url", cluster.url, "--timeout=20"))
        # A function of a PyDLL keeps the GIL until it returns.
        assert os.waitstatus_to_exitcode(ctypes.PyDLL(None).system(command.encode())) == 0
