"""What a system may offer the learners. A system takes part by defining the member."""

from typing import Protocol, runtime_checkable

import numpy as np

from qgym.engine.policy import Rule
from qgym.engine.policy_class import HasPool, Pool
from qgym.engine.system import System


@runtime_checkable
class Symmetric(Protocol):
    @property
    def interchangeable(self) -> np.ndarray | None:
        """If the actions pick among identical servers: each server's columns, a row for each."""


@runtime_checkable
class HasPotential(Protocol):
    def potential(self, obs: np.ndarray) -> np.ndarray | None:
        """A known approximate value function, at rows of observations, for reward shaping."""


@runtime_checkable
class HasAfterstateSize(Protocol):
    @property
    def afterstate_size(self) -> int:
        """The entries of a post-decision state, if it has not those of an observation."""


@runtime_checkable
class GuardsFallback(Protocol):
    def guard_fallback(self, fallback: Rule, is_trained: bool) -> Rule:
        """The rule that acts beyond a learned policy's limits, made safe for such states.

        A heuristic that is stable from an empty start can be harmful when it takes over in an
        overload. Unless `is_trained`, it acts in every state, and should change only in extremes.
        """


def interchangeable(system: System) -> np.ndarray | None:
    return system.interchangeable if isinstance(system, Symmetric) else None


def pool_of(system: System) -> Pool | None:
    if isinstance(system, HasPool) and isinstance(system.pool, Pool):
        return system.pool
    columns = interchangeable(system)
    if columns is None or len(columns) != len(system.actions):
        return None
    job_columns = np.setdiff1d(np.arange(len(system.observed)), columns)
    return Pool(columns, job_columns, np.ones(len(columns)))


def potential(system: System, obs: np.ndarray) -> np.ndarray | None:
    # A user's parameter may happen to have this name.
    known = isinstance(system, HasPotential) and callable(system.potential)
    return system.potential(obs) if known else None  # type: ignore[attr-defined]
