"""The Redis protocol: to a client, a node is one standalone server that holds the whole cache."""
