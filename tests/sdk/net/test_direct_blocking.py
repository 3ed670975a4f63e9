import errno
import os
from unittest import mock

import pytest

from rjcache._net import clocks, direct_blocking
from rjcache._net.access import Access
from rjcache._net.connection import Connection
from rjcache._net.framing import MAX_REPLY, frame


@pytest.fixture
def connection():
    connection = object.__new__(Connection)
    connection.socket, connection.timeout, connection.address = mock.Mock(), 1.0, "node"
    connection.pid = os.getpid()
    return connection


@pytest.fixture
def network(connection):
    network = direct_blocking.BlockingDirect(Access())
    network._pool.give_back(connection, 100.0)
    network._pool.next_trim = 101.0
    return network


def test_a_send_that_is_slow_leaves_the_reply_only_the_rest_of_the_time(
    network, connection, monkeypatch
):
    connection.send_some = lambda _data: 1
    connection.socket.recv.side_effect = TimeoutError(errno.ETIMEDOUT, "")
    monkeypatch.setattr(clocks, "now", lambda: 100.75)

    failure = network.exchange("node", b"message", timeout=1.0, now=100.0)
    assert (failure.cause, failure.maybe_applied) == ("timed out", True)
    connection.socket.settimeout.assert_called_once_with(0.25)


def test_work_done_meanwhile_takes_none_of_the_nodes_time(network, connection, monkeypatch):
    connection.send_some, connection._limit, connection.is_spent = len, MAX_REPLY, False
    connection.socket.recv.return_value = frame(b"reply")[:-1]
    connection.socket.recv_into.return_value = 1

    def take_long():
        monkeypatch.setattr(clocks, "now", lambda: 102.0)

    network.exchange("node", b"message", timeout=1.0, now=100.0, meanwhile=take_long)
    connection.socket.settimeout.assert_called_once_with(1.0)
