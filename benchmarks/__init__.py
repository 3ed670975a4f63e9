"""`make bench`: rjcache beside memcached and Redis Cluster, on loopback."""
