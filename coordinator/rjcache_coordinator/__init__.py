"""The coordinator daemon. It has no public Python names: run `rjcache-coordinator`."""
