"""What defines a cluster: its ring, where keys go on it, and what it keeps in etcd."""
