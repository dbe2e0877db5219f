"""An optimal policy as arrays and a few facts for its card, and back.

The kind "optimal_table" is a table of observations, which may randomise at some. The kind
"optimal_rule" is whatever a system's own solver stores, such as the values on a grid.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qgym.agents.learned import FIRST_ALLOWED, Arrays, heuristic_rule
from qgym.agents.parameters import describe_changed_parameters
from qgym.engine.baselines import baselines_of
from qgym.engine.markov import MarkovSystem
from qgym.engine.optimum import HasBoundSystem, RestoresOptimum, misfit, stored_array
from qgym.engine.policy import Policy, Rule
from qgym.engine.system import System
from qgym.engine.table import NearestEntry, RandomisedTable, Table, first_allowed
from qgym.solvers.protocols import revealed

TABLE, RULE = OPTIMAL_KINDS = "optimal_table", "optimal_rule"
# The name "optimal" is kept for a row that has just been solved, since gaps are taken from it.
NAME = "solved"
_INT32 = {"low": -(2**31), "high": 2**31 - 1}


class UnsavableError(ValueError):
    """An optimum that holds no policy which could be written down."""


def narrowed(numbers: np.ndarray) -> np.ndarray:
    """Whole numbers in the smallest type that holds them."""
    largest = max(int(numbers.max(initial=0)) + 1, -int(numbers.min(initial=0)))
    return numbers.astype(np.min_scalar_type(-largest))


def packed(policy: Policy) -> tuple[dict[str, Any], Arrays]:
    """What the card must say of an optimal policy, and its arrays."""
    if policy.stored is not None:
        return {"kind": RULE}, {name: np.asarray(x) for name, x in policy.stored.items()}
    arrays: Arrays = {}
    if isinstance(policy, RandomisedTable):
        arrays = {"mixed": narrowed(policy.observations).T, "chances": policy.chances}
        policy = policy.outside
    if not isinstance(policy, Table):
        raise UnsavableError("this optimum is a number, and no policy that could be saved")
    # Sorted columns repeat themselves, which compresses them to a small part of a byte a row.
    columns = np.ascontiguousarray(narrowed(policy.observations).T)
    order = np.lexsort(columns[::-1])
    arrays |= {"columns": columns.take(order, axis=1), "actions": narrowed(policy.actions)[order]}
    outside, heuristic = policy.outside, {"name": FIRST_ALLOWED}
    if isinstance(outside, NearestEntry):
        arrays["reach"] = np.where(np.isfinite(outside.reach), outside.reach, -1.0)
    elif outside.name in baselines_of(policy.system):
        heuristic = {"name": outside.name, **outside.options}
    elif outside.choose is not first_allowed(policy.system).choose:
        raise UnsavableError("the rule that acts beyond this table cannot be saved")
    return {"kind": TABLE, "heuristic": heuristic}, arrays


def _table(system: System, card: Mapping[str, Any], arrays: Arrays) -> Rule:
    width, count = len(system.observed), len(system.actions)
    rows = stored_array(arrays, "columns", width, None, **_INT32).T
    actions = stored_array(arrays, "actions", len(rows), low=0, high=count - 1)
    if "reach" in arrays:
        reach = stored_array(arrays, "reach", width)
        outside: Rule = NearestEntry(
            Table(system, rows, actions), np.where(reach < 0, np.inf, reach)
        )
    else:
        options = dict(card["heuristic"])
        outside = heuristic_rule(system, str(options.pop("name")), options)
    table = Table(system, rows, actions, outside)
    if "mixed" not in arrays and "chances" not in arrays:
        return table
    rows = stored_array(arrays, "mixed", width, None, **_INT32).T
    chances = stored_array(arrays, "chances", len(rows), count, low=0)
    if not chances.any(axis=1).all():
        raise misfit("chances")
    return RandomisedTable(table, rows, chances)


def _acted_on(system: System, card: Mapping[str, Any]) -> System:
    """The system itself, or for a bound the variant in which it sees more."""
    candidates = [system]
    if card.get("bound"):
        candidates = system.bound_systems() if isinstance(system, HasBoundSystem) else []
        candidates += [revealed(system)] if isinstance(system, MarkovSystem) else []
    for each in candidates:
        names = [v.name for v in each.observed], list(each.actions)
        if names == (card.get("observation"), card.get("actions")):
            return each
    raise ValueError("it was solved for other observations or actions")


def restored_optimum(system: System, name: str, card: Mapping[str, Any], arrays: Arrays) -> Policy:
    """The saved optimum on `system`, which is called `name`."""
    if card["env"]["name"] != name:
        raise ValueError(f"it was solved for {card['env']['name']}, and this is {name}")
    same_key, bound = card.get("key") == system.key, bool(card.get("bound"))
    other = "" if same_key else describe_changed_parameters(system, card["env"])
    if other and bound:
        raise ValueError(f"it is a bound, which holds only for {other}")
    target = _acted_on(system, card)
    if card["kind"] == TABLE:
        policy = _table(target, card, arrays)
    elif isinstance(target, RestoresOptimum):
        policy = target.optimal_rule(arrays)
    else:
        raise ValueError(f"it does not fit these parameters; it was solved for {other or name}")
    policy.name, policy.made_for, policy.bound = NAME, system, bound
    notes = card.get("notes")
    policy.notes = [str(note) for note in notes] if isinstance(notes, list) else []
    if other:
        policy.stable = None
        policy.notes.append(f"it was solved for {other}, and need not be optimal here")
    return policy
