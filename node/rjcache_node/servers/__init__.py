"""The listeners, and what they allow their callers."""
