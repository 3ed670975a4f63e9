"""The stores that a node can be told to run."""

from enum import StrEnum, auto


class StoreKind(StrEnum):
    # Packed where it was compiled.
    AUTO = auto()
    PACKED = auto()
    CACHETOOLS = auto()
