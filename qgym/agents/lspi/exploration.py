"""Play copies of an environment, mostly with the actions of the least scores."""

from collections.abc import Callable

import numpy as np

from qgym.agents.lspi.experience import Steps
from qgym.agents.sampling import Copies
from qgym.engine.system import COST, SPAN, TIME

_LONGEST_REPEAT = 64


def explore(
    copies: Copies,
    scores: Callable[[np.ndarray, np.ndarray], np.ndarray],
    steps: int,
    chance: float,
    rng: np.random.Generator,
) -> Steps:
    """An action's probability is proportional to exp(-scores(obs, masks)).

    By `chance`, a copy instead repeats a random action for a heavy-tailed number of steps (Dabney,
    Ostrovski and Barreto, "Temporally-Extended ε-Greedy Exploration").
    """
    shape = copies.masks.shape
    count, played = shape[0], []
    repeated, left = np.zeros((2, count), np.int64)
    for _ in range(steps // count):
        obs, masks = copies.obs.copy(), copies.masks.copy()
        actions = np.where(masks, scores(obs, masks) - rng.gumbel(size=shape), np.inf).argmin(1)
        begins = np.flatnonzero((left <= 0) & (rng.random(count) < chance))
        repeated[begins] = (masks[begins] * rng.random((len(begins), shape[1]))).argmax(axis=1)
        left[begins] = np.minimum(rng.zipf(2, len(begins)), _LONGEST_REPEAT)
        actions = np.where((left > 0) & masks[np.arange(count), repeated], repeated, actions)
        left -= 1
        copies.advance(actions)
        going, outcome = ~copies.ended(), copies.outcome
        amounts = outcome[:, COST], outcome[:, SPAN], outcome[:, TIME]
        parts = obs, masks, actions, *amounts, copies.obs, copies.masks
        played.append([part[going] for part in parts])
        if not going.all():
            copies.restart(~going)
    found = Steps(*map(np.concatenate, zip(*played, strict=True)))
    if not len(found.obs):
        raise ValueError("the system's runs end before a second decision: nothing to learn")
    if not np.isfinite(found.costs).all():
        raise ValueError("a step's cost is not finite")
    return found
