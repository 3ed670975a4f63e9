"""Entries within a limit on items and on bytes. It knows nothing of the cluster."""
