"""States on their way in and as they grow: a user's starting state, and growing buffers."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from qgym.base.settings import checked, unknown
from qgym.engine.markov import MarkovSystem
from qgym.engine.system import System


@runtime_checkable
class Growing(Protocol):
    """A system whose step returns CROWDED while there is still room for one more step.

    One that cannot tell how much room a step needs returns FULL in the middle of it.
    """

    def enlarge(self, states: np.ndarray) -> np.ndarray:
        """Rows of states with more room. Raises RunawayError at the limit."""


def has_whole_observations(system: System) -> bool:
    """Whether it shows only whole numbers. One with a state of floats says so by an attribute."""
    return getattr(system, "whole_observations", system.state_type is np.int64)


def enlarged(system: System, states: np.ndarray) -> np.ndarray:
    if not isinstance(system, Growing):
        raise ValueError(f"the states of {type(system).__name__} have a fixed length")
    return np.ascontiguousarray(system.enlarge(states))


def read_state(system: System, state: Any) -> np.ndarray:
    """Check a user's starting state: a list like the observation, or a mapping by name."""
    variables = system.variables if isinstance(system, MarkovSystem) else system.observed
    names = [v.name for v in variables]
    if isinstance(state, Mapping):
        for name in state.keys() - set(names):
            raise unknown("state variable", name, names)
        state = [state.get(v.name, v.start) for v in variables]
    values = checked(state, tuple[float, ...], "state")
    if len(values) == len(system.observed):
        values += tuple(v.start for v in variables[len(values) :])
    if len(values) != len(variables):
        raise ValueError(f"state needs a value for each of {names}, got {len(values)} values")
    for v, value in zip(variables, values, strict=True):
        # A start needs room to grow, and floats count exactly only up to 9e15.
        low, high = max(v.low, -1e15), min(v.high, 1e15)
        if not low <= value <= high:
            raise ValueError(f"state: {v.name} must be in [{low:g}, {high:g}], got {value}")
    return np.array(values, float)


def enlarged_to(system: System, states: np.ndarray, length: int) -> np.ndarray:
    """The states, enlarged until each is at least this long."""
    while states.shape[1] < length:
        states = enlarged(system, states)
    return states
