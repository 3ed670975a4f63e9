"""A Django site whose pages are cached, once with `ignore_failed_sets` and once without."""

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import JsonResponse
from django.urls import path
from django.views.decorators.cache import cache_page

BACKEND = {"BACKEND": "rjcache.django.RJCache"}

settings.configure(
    ALLOWED_HOSTS=["127.0.0.1"],
    CACHES={"default": BACKEND, "pages": BACKEND | {"OPTIONS": {"ignore_failed_sets": True}}},
    ROOT_URLCONF=__name__,
    SECRET_KEY="for tests only",
)


def page(_, size):
    return JsonResponse("x" * size, safe=False)


urlpatterns = [
    path("ignoring/<int:size>", cache_page(60, cache="pages")(page)),
    path("raising/<int:size>", cache_page(60)(page)),
]
application = get_wsgi_application()
