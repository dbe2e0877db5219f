"""What a system may offer the solver. A system takes part by defining the member."""

from functools import cache
from typing import Any, Protocol, runtime_checkable

from qgym.engine.markov import MarkovSystem
from qgym.engine.optimum import Optimum
from qgym.engine.system import System


@runtime_checkable
class HasOptimum(Protocol):
    def optimum(self, **options: Any) -> Optimum | None:
        """The optimum by a method of the system's own, or None to leave it to the MDP solver.

        Raises TooLargeError where the method exists and these parameters are beyond it.
        """


@runtime_checkable
class HasConstrainedOptimum(Protocol):
    def constrained_optimum(self, constraints: Any, **options: Any) -> Optimum:
        """The optimum under limits, for a job-level system that is Markov at some parameters."""


@runtime_checkable
class HasAccuracy(Protocol):
    @property
    def accuracy(self) -> dict[str, Any]:
        """This system's defaults for the solver's options, such as `tolerance`."""


@runtime_checkable
class KnowsItsSize(Protocol):
    def require_solvable(self, cut: tuple[int, ...] | None, max_states: int) -> None:
        """Raise TooLargeError where listing the states is sure to fail, to spare the attempt."""


@runtime_checkable
class Revealable(Protocol):
    def revealed(self) -> MarkovSystem:
        """This system with nothing hidden; itself, if all decisions share the hidden values."""


def solver_defaults(system: System) -> dict[str, Any]:
    # A user's parameter may happen to have this name.
    own = system.accuracy if isinstance(system, HasAccuracy) else None
    return own if isinstance(own, dict) else {}


def revealed(system: MarkovSystem) -> MarkovSystem:
    """The system whose controller sees every variable."""
    if isinstance(system, Revealable):
        return system.revealed()
    if len(system.observed) == len(system.variables):
        return system
    cls: Any = type(system)
    return _showing_all(cls)(**system.values())


@cache
def _showing_all(cls: Any) -> Any:
    class Revealed(cls):
        @property
        def observed(self) -> Any:
            return list(self.variables)

    Revealed.__name__ = cls.__name__
    return Revealed
