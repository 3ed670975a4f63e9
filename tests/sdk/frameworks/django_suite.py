"""Django's own `BaseCacheTests`, run against a local cluster by `make test-django`.

They run on our backend, and on Django's `RedisCache` through the Redis protocol. The first argument
is the `tests` folder of Django's source archive. A second is the URL of a Redis server, whose
database they empty, to run `RedisCache` on instead for comparison.
"""

import sys
import unittest

import django
import redis
from django.conf import settings
from django.test import TestCase, override_settings
from django.test.runner import DiscoverRunner

from rjcache.testing import LocalCluster


class Runner(DiscoverRunner):
    def __init__(self, cases):
        super().__init__(verbosity=2)
        self.cases = cases

    def build_suite(self, *_, **__):
        return unittest.TestSuite(map(unittest.defaultTestLoader.loadTestsFromTestCase, self.cases))


def case_for(backend, url, **attributes):
    from cache.tests import BaseCacheTests, caches_setting_for_tests

    # Django skips its culling tests where these two aliases are missing.
    caches = caches_setting_for_tests(BACKEND=backend, LOCATION=url, exclude={"cull", "zero_cull"})
    name = backend.rpartition(".")[2] + "Tests"
    return override_settings(CACHES=caches)(type(name, (BaseCacheTests, TestCase), attributes))


def redis_case(url):
    # Django's own tests of this backend expect the same error.
    backend = "django.core.cache.backends.redis.RedisCache"
    return case_for(backend, url, incr_decr_type_error=redis.ResponseError)


def main(tests_folder, redis_server=None):
    sys.path.insert(0, tests_folder)
    settings.configure(
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
        DEFAULT_AUTO_FIELD="django.db.models.AutoField",
        INSTALLED_APPS=["cache"],
        SECRET_KEY="for tests only",
        USE_TZ=False,
    )
    django.setup()
    if redis_server:
        return 1 if Runner([redis_case(redis_server)]).run_tests([]) else 0
    with LocalCluster() as cluster:
        cases = [case_for("rjcache.django.RJCache", cluster.url), redis_case(cluster.redis_url)]
        return 1 if Runner(cases).run_tests([]) else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
