"""The Redis backends of Django and Flask, given nothing but an address."""

from functools import partial
from operator import methodcaller

import flask
import flask_caching
import pytest
from django.conf import settings
from django.core.cache.backends.redis import RedisCache
from django_redis.cache import RedisCache as DjangoRedis

from tests.redis_protocol.threads import share_out

pytestmark = pytest.mark.cluster

VALUES = {f"user:{number}": {"id": number, "name": "é"} for number in range(50)}


@pytest.fixture
def django_redis(url):
    # It reads the project's settings, and this process has no project.
    if not settings.configured:
        settings.configure()
    return DjangoRedis(url, {})


@pytest.fixture(params=["django", "django-redis"])
def cache(request, url):
    if request.param == "django":
        return RedisCache(url, {})
    return request.getfixturevalue("django_redis")


def test_django_s_cache_interface(cache):
    assert cache.get("key", "default") == "default"
    assert cache.add("key", ["first"])
    assert not cache.add("key", ["second"])
    assert cache.get_or_set("key", ["third"]) == ["first"]
    assert cache.incr_version("key") == 2
    assert (cache.has_key("key"), cache.has_key("key", version=2)) == (False, True)

    cache.set("count", 40)
    assert (cache.incr("count", 3), cache.decr("count"), cache.get("count")) == (43, 42, 42)
    assert cache.touch("count", None)
    assert cache.touch("count", 0)
    assert not cache.touch("count")

    cache.set_many(VALUES, 1000)
    assert cache.get_many([*VALUES, "absent"]) == VALUES
    cache.delete_many(list(VALUES)[2:])
    assert cache.delete("user:0")
    assert list(cache.get_many(VALUES)) == ["user:1"]
    cache.clear()
    assert cache.get_many(VALUES) == {}


def test_django_redis_finds_and_deletes_by_pattern(django_redis):
    django_redis.set_many({**VALUES, "other": 1})
    assert sorted(django_redis.iter_keys("user:*")) == sorted(VALUES)
    assert sorted(django_redis.keys("user:4[89]")) == ["user:48", "user:49"]
    assert django_redis.delete_pattern("user:*") == len(VALUES)
    assert django_redis.keys("*") == ["other"]


def test_django_redis_reads_and_changes_expiry(django_redis):
    django_redis.set("key", "value", 1000)
    assert 800 < django_redis.ttl("key") <= 1000
    assert django_redis.touch("key", 5000)
    assert 4_800_000 < django_redis.pttl("key") <= 5_000_000
    assert django_redis.persist("key")
    assert django_redis.ttl("key") is None
    assert django_redis.expire_at("key", 1)
    assert django_redis.ttl("key") == 0


def test_django_redis_counts_only_a_key_that_exists_and_keeps_its_expiry(django_redis):
    django_redis.set("count", 1, 1000)
    assert django_redis.incr("count") == 2
    assert 800 < django_redis.ttl("count") <= 1000
    with pytest.raises(ValueError, match="not found"):
        django_redis.incr("absent")
    assert django_redis.incr("absent", ignore_key_check=True) == 1


def test_django_redis_loses_no_increment(django_redis, urls, names_at_every_home):
    caches = [DjangoRedis(url, {}) for url in urls]
    names = names_at_every_home(django_redis.make_key)
    django_redis.set_many(dict.fromkeys(names, 0))
    for name in names:
        counts = share_out(400, caches, methodcaller("incr", name))
        assert sorted(counts) == list(range(1, 401))
        assert django_redis.get(name) == 400


def test_a_lock_of_django_redis_has_one_holder_at_a_time(django_redis, urls, names_at_every_home):
    def add_one(name, cache):
        with cache.lock(name, timeout=60, sleep=0.002, blocking_timeout=30):
            cache.set("count", cache.get("count", 0) + 1)

    caches = [DjangoRedis(url, {}) for url in urls]
    for name in names_at_every_home(django_redis.make_key):
        share_out(24, caches, partial(add_one, name))
        assert not django_redis.lock(name).locked()
    assert django_redis.get("count") == 3 * 24


@pytest.fixture
def site(url):
    app = flask.Flask(__name__)
    config = {"CACHE_TYPE": "RedisCache", "CACHE_REDIS_URL": url}
    return app, flask_caching.Cache(app, config=config)


def test_flask_caching_keeps_views_and_results(site):
    app, cache = site
    numbers = iter(range(100))

    @app.get("/")
    @cache.cached()
    def page():
        return f"page {next(numbers)}"

    @cache.memoize()
    def number_for(name):
        return next(numbers)

    browser = app.test_client()
    assert [browser.get("/").text, browser.get("/").text] == ["page 0", "page 0"]
    assert list(map(number_for, "aba")) == [1, 2, 1]
    cache.delete_memoized(number_for, "a")
    assert list(map(number_for, "ab")) == [3, 2]
    assert cache.clear()
    assert browser.get("/").text == "page 4"


def test_flask_caching_s_own_calls(site):
    _, cache = site
    assert cache.set_many(VALUES) == list(VALUES)
    assert cache.get_dict(*VALUES) == VALUES
    assert (cache.add("user:0", 0), cache.add("new", 0)) == (False, True)
    cache.delete_many("user:0", "user:1")
    cache.unlink("user:2")
    assert [cache.has(f"user:{number}") for number in range(4)] == [False, False, False, True]
    assert (cache.cache.inc("count", 5), cache.cache.dec("count")) == (5, 4)
