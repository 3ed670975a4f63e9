"""The operations on keys."""
