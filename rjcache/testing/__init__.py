"""A real cluster on this machine, for tests and for trying things out."""

from rjcache.testing._cluster import LocalCluster

__all__ = ["LocalCluster"]
