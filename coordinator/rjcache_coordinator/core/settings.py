"""What an operator chooses."""

import math
from dataclasses import dataclass

from rjcache._core.cluster.ring import DEFAULT_CELLS, MAX_CELLS
from rjcache._core.cluster.session import check_lease_ttl


@dataclass(frozen=True)
class Settings:
    epsilon: float = 0.25
    cells: int = DEFAULT_CELLS
    lease_ttl: float = 5.0
    lending: bool = True
    replicas: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.epsilon < math.inf:
            raise ValueError(f"--epsilon must be 0 or more, not {self.epsilon}")
        if not 1 <= self.cells <= MAX_CELLS:
            raise ValueError(f"--cells must be from 1 to {MAX_CELLS}")
        if self.replicas not in (0, 1):
            raise ValueError(f"--replicas must be 0 or 1, not {self.replicas}")
        check_lease_ttl(self.lease_ttl)
