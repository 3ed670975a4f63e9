from collections import deque
from unittest import mock

from rjcache._net import direct_blocking
from rjcache._net.access import Access


def test_a_send_that_is_slow_leaves_the_reply_only_the_rest_of_the_time(monkeypatch):
    connection = object.__new__(direct_blocking._Connection)
    connection.socket, connection.timeout, connection.used_at = mock.Mock(), 1.0, 100.0
    connection.send_some = lambda _data: 1
    connection.socket.recv.side_effect = TimeoutError
    network = direct_blocking.BlockingDirect(Access())
    network._idle["node"] = deque([connection])
    monkeypatch.setattr(direct_blocking, "monotonic", lambda: 100.75)

    failure = network.exchange("node", b"message", timeout=1.0, now=100.0)
    assert (failure.cause, failure.maybe_applied) == ("timed out", True)
    connection.socket.settimeout.assert_called_once_with(0.25)
