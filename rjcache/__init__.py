"""A distributed cache that is never stale, bounds each node's load and stays warm through churn."""

from rjcache._client.asynchronous import AsyncClient
from rjcache._client.blocking import Client
from rjcache._client.results import Counters, EntryInfo, Location, NodeStatus, Status, Versioned
from rjcache._codec import Serializer
from rjcache._errors import CacheError, KeyTooLarge, Unauthorized, Unavailable, ValueTooLarge
from rjcache._net.access import TLS

__all__ = [
    "TLS",
    "AsyncClient",
    "CacheError",
    "Client",
    "Counters",
    "EntryInfo",
    "KeyTooLarge",
    "Location",
    "NodeStatus",
    "Serializer",
    "Status",
    "Unauthorized",
    "Unavailable",
    "ValueTooLarge",
    "Versioned",
]
