"""What a solver finds, and what a system with a solver of its own tells about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np

from qgym.engine.policy import Policy, Rule
from qgym.engine.system import System

# What an optimal policy that is no table is saved as: numbers and arrays, by name.
Stored = Mapping[str, Any]
# About the most rows of the table that shows a grid's policy.
GRID_ROWS = 100_000


@dataclass(frozen=True)
class Optimum:
    """The best policy. A `cost` of None leaves it to be simulated.

    A "grid" optimum solves a discretised problem. A "bound" sees what a controller cannot, so its
    policy belongs to another system.
    """

    policy: Policy
    cost: float | None = None
    lower: float | None = None
    upper: float | None = None
    kind: Literal["exact", "grid", "bound"] = "exact"
    metrics: dict[str, float] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)


@runtime_checkable
class SlowToSolve(Protocol):
    def require_quick_optimum(self) -> None:
        """Raise TooLargeError if the optimum takes too long to be found unasked."""


@runtime_checkable
class RestoresOptimum(Protocol):
    def optimal_rule(self, stored: Stored) -> Rule:
        """The policy of its own solver, with `stored` kept as its attribute of that name.

        `stored` may come from a file, so each entry is read through `stored_array`.
        """


@runtime_checkable
class ListsOptimum(Protocol):
    def optimum_states(self, stored: Stored) -> dict[str, np.ndarray]:
        """The states for a table of that policy: a column for each variable that it reads."""


@runtime_checkable
class HasBoundSystem(Protocol):
    def bound_systems(self) -> list[System]:
        """The variants on which a bound's policy may act, beside the one with nothing hidden."""


def require_quick_optimum(system: System, solver: Mapping[str, Any] | None = None) -> None:
    """For work that shows the optimum unasked. Giving the solver an option counts as asking."""
    if isinstance(system, SlowToSolve) and not solver:
        system.require_quick_optimum()


def all_combinations(**axes: np.ndarray) -> dict[str, np.ndarray]:
    """A column for each axis. Floats lose the last digits, which are a step's rounding error."""
    tidy = [
        np.array([float(f"{x:.10g}") for x in axis]) if axis.dtype.kind == "f" else axis
        for axis in axes.values()
    ]
    return dict(zip(axes, map(np.ravel, np.meshgrid(*tidy, indexing="ij")), strict=True))


def stored_array(
    stored: Stored, name: str, *shape: int | None, low: float = -np.inf, high: float = np.inf
) -> np.ndarray:
    """Finite numbers from `low` to `high`, of a shape in which None stands for any length."""
    array = np.asarray(stored.get(name, ""))
    fits = array.dtype.kind in "biuf" and array.ndim == len(shape)
    fits = fits and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True))
    if fits and array.size:
        ends = np.array([array.min(), array.max()], float)
        fits = bool(np.isfinite(ends).all() and low <= ends[0] and ends[1] <= high)
    if not fits:
        raise misfit(name)
    return array


def stored_number(stored: Stored, name: str, low: float = 0.0) -> float:
    return float(stored_array(stored, name, low=low))


def misfit(name: str) -> ValueError:
    return ValueError(f"the array '{name}' is missing or does not fit")
