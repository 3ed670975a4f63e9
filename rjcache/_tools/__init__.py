"""The `rjcache` command, and what it runs. The SDK needs none of this."""
