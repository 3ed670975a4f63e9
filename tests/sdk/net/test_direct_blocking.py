import errno
from unittest import mock

from rjcache._net import clocks, direct_blocking
from rjcache._net.access import Access
from rjcache._net.connection import Connection


def test_a_send_that_is_slow_leaves_the_reply_only_the_rest_of_the_time(monkeypatch):
    connection = object.__new__(Connection)
    connection.socket, connection.timeout, connection.address = mock.Mock(), 1.0, "node"
    connection.send_some = lambda _data: 1
    connection.socket.recv.side_effect = TimeoutError(errno.ETIMEDOUT, "")
    network = direct_blocking.BlockingDirect(Access())
    network._pool.give_back(connection, 100.0)
    network._pool.next_trim = 101.0
    monkeypatch.setattr(clocks, "now", lambda: 100.75)

    failure = network.exchange("node", b"message", timeout=1.0, now=100.0)
    assert (failure.cause, failure.maybe_applied) == ("timed out", True)
    connection.socket.settimeout.assert_called_once_with(0.25)
