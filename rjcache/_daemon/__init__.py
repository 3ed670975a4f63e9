"""What the two daemons share, around their decisions."""
