"""Decisions. Nothing here has a socket, a thread or a clock of its own."""
