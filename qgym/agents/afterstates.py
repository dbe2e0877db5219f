"""Post-decision states: where an action leaves the system, before chance moves it on."""

from functools import cache
from typing import NamedTuple

import numpy as np

from qgym.agents.protocols import HasAfterstateSize
from qgym.base.compiler import Constants, Kernel, compiled
from qgym.engine.markov import MarkovSystem
from qgym.engine.system import System


class Scratch(NamedTuple):
    """Room in which a Markov system tries an action."""

    variables: np.ndarray
    tally: np.ndarray


class Afterstates(NamedTuple):
    """after(obs, action, p, out, scratch) writes the post-decision state to `out`, of `size`.

    It returns the part of the step's cost that this state does not determine.
    """

    after: Kernel
    size: int
    variables: int = 0
    tallies: int = 0

    def scratch(self) -> Scratch:
        return Scratch(np.zeros(self.variables, np.int64), np.zeros(self.tallies))


def has_afterstates(system: System) -> bool:
    return isinstance(system, MarkovSystem) or system.dynamics.after is not None


def afterstates_of(system: System) -> Afterstates:
    if not has_afterstates(system):
        raise ValueError(f"{type(system).__name__} has no post-decision states; try ppo")
    size = system.afterstate_size if isinstance(system, HasAfterstateSize) else len(system.observed)
    own = system.dynamics.after
    if isinstance(system, MarkovSystem):
        after = _by_acting(system.declaration.act) if own is None else _without_scratch(own)
        return Afterstates(after, size, len(system.variables), 1 + len(system.measures))
    return Afterstates(_without_scratch(own), size)


def afterstates_at(
    system: System, obs: np.ndarray, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For rows of observations and their actions: the post-decision states and known costs."""
    found = afterstates_of(system)
    states, known = np.empty((len(obs), found.size)), np.empty(len(obs))
    obs, actions = np.ascontiguousarray(obs, system.state_type), np.ascontiguousarray(actions)
    _by_rows(found.after)(obs, actions, system.constants, found.scratch(), states, known)
    return states, known


@cache
def _by_acting(act: Kernel) -> Kernel:
    @compiled
    def after(obs: np.ndarray, action: int, p: Constants, out: np.ndarray, room: Scratch) -> float:
        s, tally = room
        # Hidden variables are taken as zero: an action's visible effect cannot depend on them.
        for i in range(len(s)):
            s[i] = obs[i] if i < len(obs) else 0
        tally[0] = 0.0
        act(s, action, p, tally)
        for i in range(len(obs)):
            out[i] = s[i]
        return tally[0]

    return after


@cache
def _without_scratch(own: Kernel) -> Kernel:
    @compiled
    def after(obs: np.ndarray, action: int, p: Constants, out: np.ndarray, room: Scratch) -> float:
        return own(obs, action, p, out)

    return after


@cache
def _by_rows(after: Kernel) -> Kernel:
    @compiled
    def after_rows(
        obs: np.ndarray,
        actions: np.ndarray,
        p: Constants,
        scratch: Scratch,
        states: np.ndarray,
        known: np.ndarray,
    ) -> None:
        for row in range(len(obs)):
            known[row] = after(obs[row], actions[row], p, states[row], scratch)

    return after_rows
