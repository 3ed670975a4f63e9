"""The ports of `rjcache._core`, filled with sockets, gRPC, etcd and asyncio."""
