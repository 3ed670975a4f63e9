"""A Django site under `cache_page`. A page costs a wait for its database, and a template."""

import os
import time

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, HttpResponse
from django.template import Context, Engine
from django.urls import path
from django.views.decorators.cache import cache_page

_DATABASE_SECONDS = 0.010
_ROWS = 100

settings.configure(
    ALLOWED_HOSTS=["127.0.0.1"],
    CACHES={
        "default": {"BACKEND": os.environ["CACHE_BACKEND"], "OPTIONS": {"ignore_failed_sets": True}}
    },
    MIDDLEWARE=[
        "django.middleware.security.SecurityMiddleware",
        "django.middleware.common.CommonMiddleware",
    ],
    ROOT_URLCONF=__name__,
    SECRET_KEY="for the benchmark only",
)

_TEMPLATE = Engine().from_string(
    "<h1>{{ title }}</h1><ul>{% for row in rows %}<li>{{ row|title }}</li>{% endfor %}</ul>"
)


@cache_page(600)
def page(_: HttpRequest, title: str) -> HttpResponse:
    time.sleep(_DATABASE_SECONDS)
    rows = [f"item {number} of {title}" for number in range(_ROWS)]
    return HttpResponse(_TEMPLATE.render(Context({"title": title, "rows": rows})))


urlpatterns = [path("<title>", page)]
application = get_wsgi_application()
