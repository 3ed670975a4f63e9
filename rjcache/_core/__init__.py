"""Decisions. Nothing here touches a socket, a thread or a clock except through `ports`."""
