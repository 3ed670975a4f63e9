"""Commands that a node has read are carried out, though their caller leaves without the replies."""

import pytest

from tests.support import wait_until
from tests.support.resp import Caller, encode

pytestmark = pytest.mark.cluster


def in_one_write(commands):
    return b"".join(encode(*command) for command in commands)


def wait_for_value(caller, key, value):
    wait_until(lambda: caller.ask("GET", key) == value, what=f"{key} to be {value}", interval=0.002)


def test_a_transaction_is_finished(addresses, callers, keys):
    for address in addresses:
        callers[0].ask("DEL", *keys)
        for key in keys:
            with Caller(address) as leaver:
                leaver.send(in_one_write([("MULTI",), *[("INCR", key)] * 5, ("EXEC",)]))
            wait_for_value(callers[0], key, b"5")


def test_a_pipeline_s_last_delete_is_carried_out(addresses, callers, keys):
    for address in addresses:
        for key in keys:
            # So that the key is absent only when all is done.
            assert callers[0].ask("SET", key, "not yet begun") == "OK"
            commands = [("SET", key, 1), ("EXPIRE", key, 60), ("GET", key), ("DEL", key)]
            with Caller(address) as leaver:
                leaver.send(in_one_write(commands))
            wait_for_value(callers[0], key, None)


@pytest.mark.parametrize("is_reset", [False, True], ids=["closed", "reset"])
def test_a_long_pipeline_is_finished(addresses, callers, keys, is_reset):
    for key in keys:
        with Caller(addresses[0]) as leaver:
            # It fits in one read. Redis too drops what it has not read when it finds a caller gone.
            leaver.send(in_one_write([("INCR", key)] * 400))
            if is_reset:
                # A reset may discard what is unread, so the node must have begun.
                assert leaver.receive() == 1
                leaver.reset()
        wait_for_value(callers[0], key, b"400")
