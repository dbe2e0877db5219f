"""The compiled baselines of `delayed_info`."""

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.streams import POLICY, below
from qgym.engine.layout import Layout, array
from qgym.engine.policy import Turn
from qgym.systems.dispatching.delayed_info.declaration import HOLD, SEND, Observation
from qgym.systems.dispatching.round_robin import next_in_turn


class SendingOrder(Layout):
    """The memory that breaks ties in favour of the server that has waited longest for a job."""

    jobs_sent: float
    # The number of the last job that each server was sent.
    latest: np.ndarray = array("servers")


@compiled
def at_once(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """Send every job as it comes, in turn or at random."""
    if Observation(obs, p).held < 1:
        return HOLD
    if q.in_turn:
        return SEND + next_in_turn(turn.memory, p.servers)
    return SEND + below(turn.rng, POLICY, p.servers)


@compiled
def fewest(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    """The server with the fewest unconfirmed jobs, unless its window is full."""
    shown, order = Observation(obs, p), SendingOrder(turn.memory, p)
    jobs, remembers, best = shown.unconfirmed, len(turn.memory) > 0, 0
    for i in range(1, p.servers):
        older = remembers and order.latest[i] < order.latest[best]
        best = i if jobs[i] < jobs[best] or (jobs[i] == jobs[best] and older) else best
    beyond = jobs[best] + 1 - q.window
    if shown.held < 1 or (jobs[best] > 0 and beyond > 0 and shown.held - 1 < beyond * q.backlog):
        return HOLD
    if remembers:
        order.jobs_sent += 1
        order.latest[best] = order.jobs_sent
    return SEND + best
