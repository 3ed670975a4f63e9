"""The compiled store: entries packed in large blocks, behind an index of 8 bytes a slot.

These modules are Cython in its pure-Python syntax, and run only when compiled. Each `.pxd` file is
its module's header: the C structs, and what other modules may call.

    packed_store   the limits, and S3-FIFO eviction
    warmth         how much each record was used, and the search for a cold one
    contents       the index and the log together: expiry and compaction
    index          from a key to its record's location
    log            the queues of blocks that records lie in
    records        a record's layout
    hashing        the two hashes of a key
    pages          memory from the system
"""
