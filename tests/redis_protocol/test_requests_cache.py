"""requests-cache, given nothing but a client. It keeps its redirects in a hash."""

import http.server
import threading
from collections import Counter

import pytest
import redis
import requests_cache

pytestmark = pytest.mark.cluster


class Page(http.server.BaseHTTPRequestHandler):
    """Says how often it has been asked for. /old/NAME redirects to /NAME."""

    def do_GET(self):
        self.server.visits[self.path] += 1
        body = f"visit {self.server.visits[self.path]}".encode()
        if self.path.startswith("/old/"):
            self.send_response(301)
            self.send_header("Location", self.path.removeprefix("/old"))
        else:
            self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def site():
    with http.server.HTTPServer(("127.0.0.1", 0), Page) as server:
        server.visits = Counter()
        server.url = f"http://127.0.0.1:{server.server_port}"
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        yield server
        server.shutdown()
        thread.join()


@pytest.fixture
def sessions(urls):
    """One at each node."""
    backends = [requests_cache.RedisCache(connection=redis.from_url(url)) for url in urls]
    opened = [requests_cache.CachedSession(backend=each, expire_after=1000) for each in backends]
    for session in opened:
        # Or a proxy in the environment would get the requests.
        session.trust_env = False
    yield opened
    for session in opened:
        session.close()


def test_a_response_is_fetched_once_until_it_is_deleted(site, sessions):
    page = f"{site.url}/page"
    responses = [session.get(page) for session in sessions]
    assert [response.from_cache for response in responses] == [False, True, True]
    assert {response.text for response in responses} == {"visit 1"}
    sessions[1].cache.delete(urls=[page])
    assert sessions[2].get(page).text == "visit 2"


def test_a_redirect_is_followed_once_until_it_is_deleted(site, sessions):
    assert [session.get(f"{site.url}/old/page").text for session in sessions] == ["visit 1"] * 3
    assert site.visits == {"/old/page": 1, "/page": 1}
    cache = sessions[0].cache
    assert len(cache.redirects) == 1
    cache.delete(urls=[f"{site.url}/old/page", f"{site.url}/page"])
    assert len(cache.redirects) == 0
    assert sessions[1].get(f"{site.url}/old/page").text == "visit 2"


def test_many_redirects_are_listed_and_cleared(site, sessions):
    cache = sessions[0].cache
    sessions[1].get(f"{site.url}/old/page")
    # Enough for a large hash.
    more = {f"from {number}": f"to {number}" for number in range(200)}
    cache.redirects.update(more)
    assert len(cache.redirects) == 201
    assert dict(cache.redirects.items()).items() > more.items()
    cache.clear()
    assert (len(cache.redirects), len(cache.responses)) == (0, 0)
    assert sessions[2].get(f"{site.url}/old/page").text == "visit 2"
