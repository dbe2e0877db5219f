"""A policy class: a compiled rule for each vector of weights, for direct policy search."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from qgym.engine.policy import Rule


class PolicyClass(NamedTuple):
    """`rule(weights)` is the policy. The search begins at `start`, which `origin` describes.

    A change of about 1 in every weight should give a different policy, but not an absurd one.
    Saved policies hold weights, so their meaning must never change.
    """

    start: np.ndarray
    rule: Callable[[np.ndarray], Rule]
    origin: str | None
    # The share of the way back to the start that the weights go in each round.
    decay: float = 0.0


@runtime_checkable
class HasPolicyClass(Protocol):
    @property
    def policy_class(self) -> PolicyClass:
        """A policy class whose features follow the system's own structure."""


class Pool(NamedTuple):
    """Similar servers, one for each action.

    `columns` has a row for each server: where the observation shows it, with its queue first.
    `job_columns` show the job that is to be placed.
    """

    columns: np.ndarray
    job_columns: np.ndarray
    speeds: np.ndarray


@runtime_checkable
class HasPool(Protocol):
    @property
    def pool(self) -> Pool:
        """The servers, for a policy class that shares its weights among them."""
