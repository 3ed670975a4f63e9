"""The cache daemon. It has no public Python names: run `rjcache-node`."""
