"""Keys following their cells to a new home."""
