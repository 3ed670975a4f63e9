"""Operations on single keys: at their home, and at the holder of a value that has spilled.

A request to a home comes in at `home_calls`, and becomes a `batch`. Each of its keys goes through
the `gate`, which either calls the key's function in `operations` or says what the key must wait
for. The `waiter` gets that, and the key goes through the gate again. `home` has what those
functions work with, and `commands` lends a key to Redis commands. `holder` is apart from all this:
it keeps other homes' spilled values. `replica_reads` stands in for the gate at a replica.
"""
