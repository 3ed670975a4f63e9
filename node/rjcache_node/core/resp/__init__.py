"""The Redis protocol's bytes: commands in, and replies out."""
