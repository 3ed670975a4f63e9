"""The two clients: thin shells around the same operations."""
