"""What a router knows of Redis's collections: their names, and that they are not values."""

from rjcache._errors import CacheError
from rjcache.v1 import node_pb2 as pb

# As Redis's TYPE gives them.
TYPE_NAMES: dict[int, str] = {
    pb.COLLECTION_NONE: "string",
    pb.COLLECTION_HASH: "hash",
    pb.COLLECTION_SET: "set",
    pb.COLLECTION_SORTED_SET: "zset",
    pb.COLLECTION_LIST: "list",
}


def type_name(collection: int) -> str:
    return TYPE_NAMES.get(collection, f"collection of type {collection}")


class NotAValue(CacheError):
    """A get found a collection."""

    def __init__(self, collection: int, key: str = "the key") -> None:
        super().__init__(
            f"{key} holds a Redis {type_name(collection)}, which only a Redis client can read: "
            "put replaces it, and delete removes it"
        )
        self.collection = collection

    def __reduce__(self) -> tuple[type[CacheError], tuple[str]]:
        """Task queues pickle errors, and this class's arguments are not its message."""
        return CacheError, (str(self),)
