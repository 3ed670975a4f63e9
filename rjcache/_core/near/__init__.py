"""The near cache: copies in the caller's own memory, under a lease with each home."""
