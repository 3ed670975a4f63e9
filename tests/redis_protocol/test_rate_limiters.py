"""Rate limiters count exactly, with callers at every node."""

import time
from collections import Counter
from functools import partial
from types import SimpleNamespace

import flask
import flask_limiter
import pytest
import redis

from tests.redis_protocol.threads import share_out

pytestmark = pytest.mark.cluster

WINDOW = 3600
ADD_IF_ABSENT = """
if redis.call('exists', KEYS[1]) > 0 then return false end
return redis.call('setex', KEYS[1], ARGV[2], ARGV[1])
"""


def limited_site(url, strategy):
    app = flask.Flask(__name__)
    limiter = flask_limiter.Limiter(
        lambda: flask.request.args["user"],
        app=app,
        storage_uri=url,
        strategy=strategy,
        headers_enabled=True,
    )

    @app.get("/")
    @limiter.shared_limit("50/hour", scope="site")
    def page():
        return "page"

    return app


def visit(user, site):
    return site.test_client().get("/", query_string={"user": user}).status_code


@pytest.mark.parametrize(
    ("strategy", "type_"), [("fixed-window", "string"), ("moving-window", "list")]
)
def test_flask_limiter_passes_exactly_its_limit(
    urls, callers, names_at_every_home, strategy, type_
):
    sites = [limited_site(url, strategy) for url in urls]
    key_for = "LIMITS:LIMITER/{}/site/50/1/hour".format
    for user in names_at_every_home(key_for):
        assert Counter(share_out(72, sites, partial(visit, user))) == {200: 50, 429: 22}
        assert WINDOW - 200 < callers[0].ask("TTL", key_for(user)) <= WINDOW
        assert callers[0].ask("TYPE", key_for(user)) == type_


def test_flask_limiter_s_window_moves(urls, monkeypatch):
    def passes(seconds_later, visits):
        # The library sends its own time to its scripts.
        clock = SimpleNamespace(time=lambda: started + seconds_later)
        monkeypatch.setattr("limits.storage.redis.time", clock)
        return share_out(visits, sites, partial(visit, "ada")).count(200)

    sites = [limited_site(url, "moving-window") for url in urls]
    started = time.time()
    assert passes(0, visits=20) == 20
    assert passes(WINDOW / 2, visits=36) == 30
    assert passes(WINDOW + 1, visits=36) == 20


def hit_as_laravel_does(key, client):
    """Whether this hit began the window, and its number."""
    client.eval(ADD_IF_ABSENT, 1, f"{key}:timer", int(time.time()) + WINDOW, WINDOW)
    is_first = client.eval(ADD_IF_ABSENT, 1, key, 0, WINDOW) is not None
    return is_first, client.incrby(key, 1)


def test_laravel_s_commands_begin_one_window_and_count_every_hit(urls, keys):
    clients = [redis.from_url(url, protocol=2) for url in urls]
    with clients[0] as client, clients[1], clients[2]:
        for key in keys:
            hits = share_out(60, clients, partial(hit_as_laravel_does, key))
            assert sum(is_first for is_first, _ in hits) == 1
            assert sorted(number for _, number in hits) == list(range(1, 61))
            assert client.get(key) == b"60"
            assert WINDOW - 200 < client.ttl(key) <= WINDOW
            assert WINDOW - 200 < client.ttl(f"{key}:timer") <= WINDOW
