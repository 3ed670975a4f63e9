"""The direct protocol by hand, for saying what no client would."""

import socket

from rjcache._core.cluster.ring import Ring
from rjcache._net.addresses import split_address
from rjcache._net.framing import MAX_REPLY, FrameReader, frame
from rjcache.v1 import node_pb2 as pb


class Wire:
    def __init__(self, address, greet=True):
        self.socket = socket.create_connection(split_address(address), timeout=15)
        self._reader = FrameReader(MAX_REPLY)
        if greet:
            assert self.ask(pb.Hello(protocol=1)).status == pb.STATUS_OK
            self.ring = Ring.decode(self.ask(pb.Request()).view.ring)
            self.member = next(each for each in self.ring.members if each.address == address)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def request(self, op, **fields):
        cluster, epoch, _ = self.ring.id
        address = {"member": self.member.incarnation, "cluster": cluster, "epoch": epoch}
        return pb.Request(op=op, timeout=1, **{**address, **fields})

    def ask(self, message):
        self.socket.sendall(frame(message.SerializeToString()))
        return self.receive()

    def receive(self):
        """None once the node has closed the connection."""
        while (message := self._reader.take()) is None:
            try:
                data = self.socket.recv(2**16)
            except ConnectionResetError:
                return None
            if not data:
                return None
            self._reader.feed(data)
        return pb.Reply.FromString(message)
