"""What the callers of all listeners share: memory, time, and gets of the same key."""
