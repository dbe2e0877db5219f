"""The help that an entry may have had: three levels, and what puts an entry on each."""

from collections.abc import Iterable
from typing import Literal

Help = Literal["samples", "heuristic", "model"]
UNDECLARED = "undeclared"

START, GUARD = "a heuristic to start from", "a heuristic in rare states"
BASELINE = "a built-in baseline"
AFTERSTATES, RATES, CRITIC = "post-decision states", "the rates", "qgym's critic"
POTENTIAL, READY = "a known value function", "a policy trained beforehand"


def level_of(declared: str, helped_by: Iterable[str]) -> str:
    """The declared level, or the higher one that the help implies."""
    helped_by = set(helped_by)
    if declared == "model" or helped_by - {START, GUARD, BASELINE}:
        return "model"
    return "heuristic" if helped_by else declared
