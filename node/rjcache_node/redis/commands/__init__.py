"""Each command checks its arguments as Redis 7.0 does, in Redis's words, and gives a `Step`."""
