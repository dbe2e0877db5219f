"""A round's pairs of transitions, in the form that the critic learns from."""

from typing import NamedTuple

import numpy as np


class Inputs(NamedTuple):
    """Encoded post-decision states, with a row for each pair.

    `taken` (x) and `other` (y) follow the two actions, as the advantage head sees them. The rest
    are for the value head: `next_taken` (x') and `next_other` (y') come one decision later, and
    `start` is x again.
    """

    taken: np.ndarray
    other: np.ndarray
    next_taken: np.ndarray
    next_other: np.ndarray
    start: np.ndarray


class Transitions(NamedTuple):
    """`costs` and `spans` have the rows TAKEN and OTHER. The weights are the least-squares ones."""

    inputs: Inputs
    costs: np.ndarray
    spans: np.ndarray
    weights: np.ndarray
    pair_weights: np.ndarray


def sample_weights(
    congestion: np.ndarray, margins: np.ndarray, distinct: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weight of each transition and of each pair, both with mean 1.

    `margins` are the estimated differences in value between a pair's actions, and `distinct` says
    whether there were two actions to compare.
    """
    # The noise of a step grows with the queues, and would drown what matters near empty.
    single = (1 + congestion / (congestion.mean() or 1.0)) ** -2
    # Only close calls need precise differences.
    typical = np.median(margins[distinct]) if distinct.any() else 0.0
    closeness = distinct / (1 + margins / (typical or np.inf))
    both = np.stack([single, single * closeness])
    single, paired = (both / both.mean(axis=1, keepdims=True).clip(1e-30)).astype(np.float32)
    return single, paired
