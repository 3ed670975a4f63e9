"""A coordinator's decisions, which reach the world only through `rjcache._core.runtime`."""
