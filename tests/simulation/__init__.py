"""The product's router, nodes and coordinators under a virtual clock, network and etcd."""
