"""Round-robin over equal servers, which several systems offer as a baseline."""

import numpy as np

from qgym.base.compiler import compiled
from qgym.engine.layout import Layout


class RoundRobinMemory(Layout):
    next_server: int


@compiled
def next_in_turn(flat: np.ndarray, servers: int) -> int:
    """The server whose turn it is. The memory moves on to the following one."""
    memory = RoundRobinMemory(flat)
    server = memory.next_server
    memory.next_server = server + 1 if server + 1 < servers else 0
    return server
