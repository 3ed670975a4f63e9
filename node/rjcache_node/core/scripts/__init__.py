"""Lua scripts: the sources that a node keeps, and running one on a key."""
