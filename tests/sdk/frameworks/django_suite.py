"""Django's own `BaseCacheTests`, run against a local cluster by `make test-django`.

The argument is the `tests` folder of Django's source archive.
"""

import sys
import unittest

import django
from django.conf import settings
from django.test import TestCase, override_settings
from django.test.runner import DiscoverRunner

from rjcache.testing import LocalCluster


class Runner(DiscoverRunner):
    def __init__(self, url):
        super().__init__(verbosity=2)
        self.url = url

    def build_suite(self, *_, **__):
        from cache.tests import BaseCacheTests, caches_setting_for_tests

        # Django skips its culling tests where these two aliases are missing.
        caches = caches_setting_for_tests(
            BACKEND="rjcache.django.RJCache", LOCATION=self.url, exclude={"cull", "zero_cull"}
        )

        @override_settings(CACHES=caches)
        class RJCacheTests(BaseCacheTests, TestCase):
            pass

        return unittest.defaultTestLoader.loadTestsFromTestCase(RJCacheTests)


def main(tests_folder):
    sys.path.insert(0, tests_folder)
    settings.configure(
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
        DEFAULT_AUTO_FIELD="django.db.models.AutoField",
        INSTALLED_APPS=["cache"],
        SECRET_KEY="for tests only",
        USE_TZ=False,
    )
    django.setup()
    with LocalCluster() as cluster:
        return 1 if Runner(cluster.url).run_tests([]) else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
