"""A node's place in the cluster: joining, following the ring, vouching and leaving."""
