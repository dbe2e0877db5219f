"""Where a Markov system can go from a decision, read from its declared rates."""

from functools import cache
from typing import NamedTuple

import numpy as np

from qgym.base.compiler import Constants, Kernel, compiled
from qgym.engine.declaration import Declaration
from qgym.engine.markov import MarkovSystem


class Successors(NamedTuple):
    """Each event's probability and next observation, and the mean cost and span, by decision.

    A decision whose next one is not always one event away has no probabilities.
    """

    probabilities: np.ndarray
    obs: np.ndarray
    costs: np.ndarray
    spans: np.ndarray


def successors(system: MarkovSystem, obs: np.ndarray, actions: np.ndarray) -> Successors:
    shape = len(obs), len(system.events)
    found = Successors(
        np.zeros(shape), np.zeros((*shape, obs.shape[1]), np.int64), *np.zeros((2, len(obs)))
    )
    tally = np.zeros(1 + len(system.measures))
    _enumerator(system.declaration)(obs.astype(np.int64), actions, system.constants, tally, found)
    return found


@cache
def _enumerator(declaration: Declaration) -> Kernel:
    rates, fire, act, accrue, *_ = declaration

    @compiled
    def enumerate_events(
        states: np.ndarray, actions: np.ndarray, p: Constants, tally: np.ndarray, out: Successors
    ) -> None:
        for row in range(len(states)):
            s, probabilities = states[row], out.probabilities[row]
            tally[0] = 0.0
            if act(s, actions[row], p, tally):
                continue
            rates(s, p, probabilities)
            total = 0.0
            for event in range(len(probabilities)):
                total += probabilities[event]
            accrue(s, p, 1 / total, tally)
            cost, decision_due = tally[0], True
            for event in range(len(probabilities)):
                if probabilities[event] > 0:
                    following = out.obs[row, event]
                    for i in range(len(s)):
                        following[i] = s[i]
                    tally[0] = 0.0
                    decision_due &= fire(following, event, p, tally)
                    cost += tally[0] * probabilities[event] / total
            for event in range(len(probabilities)):
                probabilities[event] *= decision_due / total
            out.costs[row], out.spans[row] = cost, 1 / total

    return enumerate_events
