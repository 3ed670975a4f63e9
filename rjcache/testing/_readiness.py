"""What a local cluster's status says is still missing. Each answer is "" once nothing is."""

from collections.abc import Sequence

from rjcache import NodeStatus, Status


def unsettled(status: Status, ids: Sequence[str], *, alone: bool, epoch: int) -> str:
    """Why these nodes are not yet serving, and with `alone`, the whole ring.

    They must have the ring of `epoch`, or a later one.
    """
    nodes, epoch = {node.id: node for node in status.nodes}, max(epoch, status.epoch)
    for id in ids:
        if id not in nodes:
            return f"{id} is not in the ring"
        if nodes[id].state != "serving":
            return f"{id} is {nodes[id].state}"
        if nodes[id].epoch != epoch:
            return f"{id} is at epoch {nodes[id].epoch}, not {epoch}"
    if alone and (others := [id for id in nodes if id not in ids]):
        return f"{others[0]} is still in the ring"
    return ""


def unreplicated(nodes: Sequence[NodeStatus], asked: set[int | None]) -> str:
    """`asked` has each coordinator's `--replicas`, or None for one of another release."""
    # An older node has no zone, and neither has nor keeps replicas.
    able = [node for node in nodes if node.zone and node.state != "unreachable"]
    for node in able:
        if asked == {0} and node.replicated is not None:
            return f"{node.id} still has replicas on"
        if asked == {1} and node.replicated is None:
            return f"{node.id} does not have replicas on yet"
        if node.replicated is False and len(able) > 1:
            return f"{node.id} has entries without a replica"
    return ""
