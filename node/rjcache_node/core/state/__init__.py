"""What every part of a node shares: its ring, its fence, its entries and its peers."""
