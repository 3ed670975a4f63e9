"""Counts primes, and does each count once however many requests and workers ask for it.

Set RJCACHE_URL, then: uvicorn --app-dir examples/fastapi service:app
"""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Path

from rjcache import AsyncClient, Unavailable

Limit = Annotated[int, Path(ge=2, le=50_000_000)]

cache = AsyncClient(namespace="primes")


@asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[None]:
    async with cache:
        yield


app = FastAPI(lifespan=lifespan)


def count_primes(limit: int) -> dict[str, Any]:
    composite = bytearray(limit + 1)
    for number in range(2, math.isqrt(limit) + 1):
        if not composite[number]:
            multiples = range(number * number, limit + 1, number)
            composite[multiples.start :: number] = b"\1" * len(multiples)
    return {"primes": composite.count(0, 2), "computed_at": datetime.now(UTC).isoformat()}


@app.get("/primes/{limit}")
async def read(limit: Limit) -> dict[str, Any]:
    # In a thread, so that the loop stays free for other requests.
    return await cache.get_or_compute(
        str(limit), lambda: asyncio.to_thread(count_primes, limit), ttl=600
    )


@app.delete("/primes/{limit}")
async def forget(limit: Limit) -> dict[str, bool]:
    try:
        return {"deleted": await cache.delete(str(limit))}
    except Unavailable as error:
        raise HTTPException(503, "the old count may still be cached: try again") from error
