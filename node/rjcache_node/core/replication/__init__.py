"""Replicas. A home says nothing that its replica could contradict, so either may answer a read.

At the home, `unconfirmed` knows which keys have changed, and holds back the answers about them. A
`stream` for each replica sends what those keys hold now, in messages that `packing` makes.
`filling` sends all the rest to a replica that is new, and the `replicator` fits the streams to the
ring.

At the other end, `replica` takes the messages, and keeps what they bring in its own `entries`.
Both ends spell a message's rows by `wire`.
"""
