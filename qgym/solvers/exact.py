"""Exact costs: of the optimum, and of any stationary policy of a Markov system."""

import math
from typing import Any

from qgym.base.budget import SOLVER, note_use
from qgym.base.limits import TooLargeError
from qgym.base.memo import remembered
from qgym.base.numba_random import isolate_numba_generators
from qgym.base.progress import track
from qgym.engine.markov import MarkovSystem
from qgym.engine.optimum import Optimum
from qgym.engine.policy import Policy
from qgym.engine.system import System, is_unbounded
from qgym.solvers.constraints import Constraints
from qgym.solvers.evaluation import Evaluation, NotStationaryError
from qgym.solvers.optimisation import solve_markov
from qgym.solvers.protocols import HasConstrainedOptimum, HasOptimum, KnowsItsSize, solver_defaults
from qgym.solvers.truncation import Accuracy, Exact, UnstableError

__all__ = ["Accuracy", "NotStationaryError", "UnstableError", "evaluate_exactly", "find_optimum"]


def _room_of(system: MarkovSystem) -> dict[str, int]:
    """Three or four queues fill their box, where a state takes a third of the time and memory."""
    # Reading the declaration checks a user's variables.
    _ = system.declaration
    lengths = [math.inf if is_unbounded(v) else v.high - v.low + 1 for v in system.variables]
    queues, flags = lengths.count(math.inf), sum(math.log2(n) for n in lengths if 1 < n < math.inf)
    return {"max_states": 3_000_000} if queues in (3, 4) and flags <= 6 else {}


def _accuracy(system: MarkovSystem, options: dict[str, Any]) -> Accuracy:
    accuracy = Accuracy.create(**{**_room_of(system), **solver_defaults(system), **options})
    if isinstance(system, KnowsItsSize):
        system.require_solvable(accuracy.cut, accuracy.max_states)
    return accuracy


def evaluate_exactly(policy: Policy, /, quick: bool = False, **options: Any) -> Exact:
    """The exact cost of a stationary policy of a Markov system.

    `quick` suits a candidate in a search: a very long queue may then be taken for unstable.
    Raises NotStationaryError, UnstableError or TooLargeError where there is no cost to give.
    """
    system = policy.system
    if not isinstance(system, MarkovSystem):
        raise NotStationaryError(f"{type(system).__name__} has no finite Markov state")
    accuracy = _accuracy(system, options)
    note_use(SOLVER)
    with track(f"evaluating {policy.name}"), isolate_numba_generators():
        return Evaluation(policy, accuracy, quick).run()


@remembered(maxsize=8)
def _remembered(system: MarkovSystem, accuracy: Accuracy) -> Optimum:
    with track("solving"), isolate_numba_generators():
        if not accuracy.constraints:
            return solve_markov(system, accuracy)
        from qgym.solvers.constrained import solve_constrained

        return solve_constrained(system, accuracy)


def _named(system: System, own: Optimum) -> Optimum:
    own.policy.name, own.policy.made_for = "optimal", system
    return own


def find_optimum(system: System, **options: Any) -> Optimum:
    """The optimum, by the system's own method or from its Markov declaration.

    Raises TooLargeError if there is no method for it, or it has too many states.
    """
    note_use(SOLVER)
    if constraints := Constraints.on(system, options.pop("constraints", None)):
        if isinstance(system, HasConstrainedOptimum):
            return _named(system, system.constrained_optimum(constraints, **options))
        # A system's own method knows nothing of limits, so it is passed over.
        if not isinstance(system, MarkovSystem):
            raise TooLargeError(
                f"constraints need a Markov system, and {type(system).__name__.lstrip('_')} is "
                "none at these parameters"
            )
        return _remembered(system, _accuracy(system, {**options, "constraints": constraints}))
    if isinstance(system, HasOptimum) and (own := system.optimum(**options)) is not None:
        return _named(system, own)
    if not isinstance(system, MarkovSystem):
        raise TooLargeError(f"no method gives the optimum of {type(system).__name__} here")
    return _remembered(system, _accuracy(system, options))
