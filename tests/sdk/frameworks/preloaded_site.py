"""A Django site that has used its cache by the time that gunicorn forks it."""

import os

from django.conf import settings
from django.core.cache import cache
from django.core.wsgi import get_wsgi_application
from django.http import JsonResponse
from django.urls import path

settings.configure(
    ALLOWED_HOSTS=["127.0.0.1"],
    CACHES={"default": {"BACKEND": "rjcache.django.RJCache"}},
    ROOT_URLCONF=__name__,
    SECRET_KEY="for tests only",
)


def square(_, number):
    computed = []

    def compute():
        computed.append(number)
        return number * number

    value = cache.get_or_set(number, compute)
    return JsonResponse({"square": value, "hit": not computed, "worker": os.getpid()})


async def count(_):
    await cache.aadd("count", 0)
    return JsonResponse(await cache.aincr("count"), safe=False)


urlpatterns = [path("<int:number>", square), path("count", count)]
application = get_wsgi_application()

# The workers inherit open connections to every node.
assert cache.set_many({f"warm-{number}": number for number in range(100)}) == []
