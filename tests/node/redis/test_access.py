"""Who may run commands."""

import contextlib
import os
import ssl
from pathlib import Path

import pytest

from rjcache_node.servers.limits import STALLED
from tests.daemons.security.secured import (
    SECOND_TOKEN,
    SERVER_NAME,
    TOKEN,
    WRONG_TOKEN,
    Authority,
)
from tests.node.redis.nodes import FRONT, RedisCluster
from tests.support import wait_until
from tests.support.resp import Error, encode

pytestmark = pytest.mark.cluster


@pytest.mark.parametrize("token", [TOKEN, SECOND_TOKEN])
def test_the_token_comes_by_auth_or_hello(cluster, token):
    for words in (["AUTH"], ["auth", "default"], ["HELLO", 3, "AUTH", "default"]):
        with cluster.stranger() as caller:
            # The limits on a stranger's commands end within the same write.
            commands = [[*words, token], ["SET", "k", bytes(2**15)], ["EXISTS", *"k" * 20]]
            greeting, *replies = caller.ask_all(commands)
            assert not isinstance(greeting, Error) and replies == ["OK", 20]
    assert token not in cluster.log(FRONT)


def test_nothing_runs_before_the_token(cluster, keep):
    owner, stranger = keep(cluster.caller()), keep(cluster.stranger())
    owner.ask("SET", "secret", "kept")
    for line in (
        *("GET secret", "get secret", "SET secret lost", "DEL secret", "MGET secret", "KEYS *"),
        *("FLUSHALL", "PING", "INFO", "MULTI", "SELECT 1", "CLIENT ID", "HELLO", "HELLO 3"),
    ):
        assert stranger.ask(*line.split()).startswith("NOAUTH"), line
    for words in (["AUTH", WRONG_TOKEN], ["AUTH", ""], ["AUTH", "other", TOKEN]):
        assert stranger.ask(*words).startswith("WRONGPASS")
    assert stranger.ask("HELLO", 3, "AUTH", "default", WRONG_TOKEN).startswith("WRONGPASS")
    stranger.send(b"GET secret\r\nQUIT\r\n")
    assert stranger.rest() == ["NOAUTH Authentication required.", "OK"]
    assert owner.ask("GET", "secret") == b"kept"


@pytest.mark.parametrize("guess", [["AUTH"], ["HELLO", 2, "AUTH", "default"]])
def test_ten_wrong_tokens_end_the_connection(cluster, keep, guess):
    stranger, before = keep(cluster.stranger()), cluster.figure("cut_off_total")
    stranger.send(encode(*guess, WRONG_TOKEN) * 10 + encode("AUTH", TOKEN) + encode("PING"))
    assert [reply.split()[0] for reply in stranger.rest()] == ["WRONGPASS"] * 10
    assert cluster.figure("cut_off_total") == before + 1


@pytest.mark.parametrize("start", [b"*11\r\n", b"*2\r\n$16385\r\n"])
def test_a_strangers_commands_must_be_small(plain, keep, start):
    stranger = keep(plain.stranger())
    stranger.send(start)
    (reply,) = stranger.rest()
    assert "unauthenticated" in reply


def test_a_stranger_that_never_reads_is_not_buffered_for(plain, keep):
    stranger, flood, growth = keep(plain.stranger()), encode(*["x" * 99] * 2), plain.watch_memory()
    stranger.socket.settimeout(1)
    with pytest.raises(OSError):
        stranger.send(flood * 300_000)
    assert growth() < 2**22


def test_strangers_crowd_only_each_other(plain, keep):
    plain.wait_for("connections", 0)
    owner, large, before = keep(plain.caller()), bytes(2**20), plain.figure("cut_off_total")
    strangers = [keep(plain.stranger()) for _ in range(60)]
    for stranger in strangers:
        stranger.offer(encode(*[bytes(2**14)] * 10)[:-1])
    assert keep(plain.caller()).ask("PING") == "PONG"
    assert plain.metrics("node-0")["buffer_bytes"] == 0
    assert owner.ask_all([["SET", "large", large], ["GET", "large"]]) == ["OK", large]
    wait_until(lambda: plain.figure("cut_off_total") > before, what="a stranger to be cut off")
    assert STALLED in "".join(each.receive() for each in strangers)


def test_mutual_tls_takes_a_certificate_from_the_clusters_authority(mutual, authority, tmp_path):
    greeting = encode("AUTH", TOKEN) + encode("SET", "intruder", 1)
    with mutual.stranger(tls=authority.tls(cert=None, key=None)) as caller:
        assert caller.receive() == "ERR a client certificate is required"
        caller.offer(greeting)
    with mutual.stranger(tls=None) as caller:
        caller.send(greeting)
        assert caller.rest() == []
    other = Authority(tmp_path, SERVER_NAME)
    with (
        pytest.raises((ssl.SSLError, ConnectionError, EOFError)),
        mutual.stranger(tls=other.tls(ca=authority.ca)) as caller,
    ):
        caller.ask("AUTH", TOKEN)
    with mutual.caller() as caller:
        assert caller.ask("EXISTS", "intruder") == 0


def ports_listened_on(pid):
    links = set()
    for fd in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            links.add(os.readlink(fd))
    tables = Path(f"/proc/{pid}/net").glob("tcp*")
    rows = [line.split() for table in tables for line in table.read_text().splitlines()]
    return {row[1][-4:] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in links}


class OnlyTheFrontListens(RedisCluster):
    def _start_daemon(self, module, id, options):
        super()._start_daemon(
            module, id, options if id == FRONT else options | {"redis-listen": None}
        )


@pytest.mark.long
def test_a_node_listens_only_if_told_to_and_tls_need_not_be_mutual(authority):
    tls = authority.tls(cert=None, key=None)
    with OnlyTheFrontListens(2, authority.variables(), tls) as cluster, cluster.caller() as caller:
        told, untold = (len(ports_listened_on(cluster.pid(id))) for id in cluster.node_ids)
        assert (told, untold) == (4, 3)
        assert caller.ask("SET", *cluster.keys_at("node-1", 1), 1) == "OK"
