"""The world that `rjcache._core` is given: sockets, gRPC, etcd and asyncio."""
