"""Hashes, sets, sorted sets and lists. Nothing here knows of Redis's protocol, or of the store.

No collection ever changes. A write makes a new one, which shares all but a few pages with the old,
so a script or a transaction is undone by going back to the one that it began with.

    table         a hash or a set
    sorted_set    a sorted set
    sequence      a list
    collection    what those have in common
    tree          a sequence of rows, in pages
    rows          the rows in one page
    packing       collections from bytes, and a large one in parts
"""
