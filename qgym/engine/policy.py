"""Policies: functions from an observation to an action, with Stable-Baselines3's `predict`."""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qgym.base.compiler import Constants, Kernel, compiled, numba_random_state, pack
from qgym.base.streams import POLICY, seed_streams, weighted
from qgym.engine.scaling import Scaling
from qgym.engine.states import has_whole_observations
from qgym.engine.system import System
from qgym.engine.time_scales import TimeScales

# A rule returns this to have its action drawn in proportion to `turn.weights`.
MIXED = -(2**40)
TIES = {"first": 0, "last": 1, "random": 2}
_FIRST, _LAST, _RANDOM = TIES.values()


# A search builds thousands of rules, and seeding would be most of the work.
_FIRST_STREAMS = seed_streams(0)


class Turn(NamedTuple):
    """What a rule may write to: a weight for each action, its memory, and the random streams."""

    weights: np.ndarray
    memory: np.ndarray
    rng: np.ndarray


class Policy:
    """A way to choose actions in one system."""

    name = "policy"
    # What theory knows beforehand. None leaves stability to the solver or the simulation.
    stable: bool | None = None
    infinite = False
    # A closed form spares the tuner an evaluation. Results never report it.
    known_cost: float | None = None
    # A bound sees or does what no controller can; it runs on its own variant of the system.
    bound = False
    # A real controller could run it, but on news that the environment does not show.
    simulated_only = False
    made_for: System | None = None
    # Whether a part of the user's policy, such as its normaliser, is known to be missing.
    incomplete = False
    # What it must know, as a level of `information.py`, if that has been stated.
    needs: str | None = None
    # The arrays from which its system rebuilds it, if it is the optimum of the system's own solver.
    stored: Mapping[str, Any] | None = None
    # Whether a user wrote it, so that nothing is known of it in states that a run does not reach.
    is_user_code = False
    # How the observations that `predict` is given have been scaled, if at all.
    given_scaled: Scaling | None = None

    def __init__(self, system: System) -> None:
        self.system = system
        self.options: dict[str, Any] = {}
        # What qgym found or assumed about the policy, shown beside its cost.
        self.notes: list[str] = []

    @property
    def time_scales(self) -> TimeScales:
        """Those of the system on which long runs simulate this policy."""
        return (getattr(self, "equivalent", None) or self).system.get_time_scales(self.options)

    def decide(self, obs: np.ndarray, masks: np.ndarray) -> np.ndarray:
        """An action for each row of checked observations."""
        raise NotImplementedError

    def probabilities(self, obs: np.ndarray, masks: np.ndarray) -> np.ndarray | None:
        """Each action's probability for each row; None if the observation does not settle it."""
        return None

    def adapted(self, system: System) -> "Policy | None":
        """This policy on another system, if it knows how to serve one of another size."""
        return None

    def describe_transfer(self, system: System) -> list[str]:
        """Its notes when it runs on `system`, whose parameters may differ from its own."""
        return self.notes

    def checked_decisions(self, obs: np.ndarray, masks: np.ndarray) -> np.ndarray:
        """`decide`, refusing anything but one allowed action for each row."""
        if not len(obs):
            return np.zeros(0, np.int64)
        try:
            actions = read_actions(self.decide(obs, masks), len(obs), masks.shape[1])
        except BadActionError as error:
            raise ValueError(f"policy '{self.name}' gave a bad action: {error}") from None
        for row in np.flatnonzero(~masks[np.arange(len(obs)), actions])[:1]:
            raise self.refusal(obs[row])
        return actions

    def refusal(self, obs: np.ndarray) -> ValueError:
        shown = np.array2string(obs, threshold=20, separator=", ", max_line_width=10**6)
        return ValueError(f"policy '{self.name}' chose an action that is not allowed at {shown}")

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        """The action for one observation, or the actions for rows of them.

        The mask follows from the observation, so `action_masks` is not needed. A randomised
        heuristic stays randomised whatever `deterministic` says.
        """
        if self.given_scaled is not None:
            observation = self.given_scaled.undone(observation, has_whole_observations(self.system))
        obs = read_observations(self.system, observation)
        if episode_start is not None:
            self.forget(np.broadcast_to(np.asarray(episode_start, bool), len(obs)))
        actions = self.checked_decisions(obs, action_masks_at(self.system, obs))
        return (actions[0] if np.ndim(observation) == 1 else actions), None

    def forget(self, rows: np.ndarray) -> None:
        """Clear the memory of the rows whose episode has just begun."""


class Rule(Policy):
    """A compiled policy, which runs inside the simulation loop.

    choose(obs, p, q, turn) returns an action, or sets every entry of `turn.weights` and returns
    MIXED. `p` holds the system's constants and `q` the rule's. `turn.memory` has `memory` floats,
    zero at first. A rule with no memory that draws only through MIXED is evaluated exactly.

    Long runs use `equivalent`, if given: a faster rule with the same costs, possibly on a variant
    of the system. With `whole_state` it is handed the state in place of the observation.
    """

    # Whether `choose` only comes near the controller, so that every run must use `equivalent`.
    approximate = False

    def __init__(
        self,
        system: System,
        choose: Kernel,
        constants: Constants = None,
        *,
        memory: int = 0,
        stable: bool | None = None,
        infinite: bool = False,
        bound: bool = False,
        equivalent: "Rule | None" = None,
        whole_state: bool = False,
    ) -> None:
        super().__init__(system)
        self.choose, self.memory = choose, memory
        self.constants = pack() if constants is None else constants
        self.stable, self.infinite, self.bound = stable, infinite, bound
        self.equivalent, self.whole_state = equivalent, whole_state
        self.seed(0)

    def seed(self, seed: int | None) -> None:
        """Restart the random stream and the memory that `predict` uses."""
        self.rng = _FIRST_STREAMS.copy() if seed == 0 else seed_streams(seed)
        self.memories = np.zeros((0, self.memory))

    def forget(self, rows: np.ndarray) -> None:
        if len(self.memories) == len(rows):
            self.memories[rows] = 0

    def _weigh(self, obs: np.ndarray, memories: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        system = self.system
        weights = np.zeros((len(obs), len(system.actions)))
        actions = np.zeros(len(obs), np.int64)
        _choosing(self.choose)(
            _as_state(system, obs),
            system.constants,
            self.constants,
            Turn(weights, memories, self.rng),
            actions,
        )
        return actions, weights

    def decide(self, obs: np.ndarray, masks: np.ndarray) -> np.ndarray:
        if len(self.memories) != len(obs):
            self.memories = np.zeros((len(obs), self.memory))
        actions, weights = self._weigh(obs, self.memories)
        for row in np.flatnonzero(actions == MIXED):
            actions[row] = weighted(self.rng, POLICY, weights[row])
        return actions

    def probabilities(self, obs: np.ndarray, masks: np.ndarray) -> np.ndarray | None:
        if self.memory:
            return None
        before, dice = self.rng.copy(), numba_random_state()
        actions, weights = self._weigh(obs, np.zeros((len(obs), 0)))
        if (self.rng != before).any() or dice != numba_random_state():
            return None
        pure = actions != MIXED
        weights[pure] = actions[pure, None] == np.arange(masks.shape[1])
        totals = weights.sum(axis=1)
        wrong = ~(totals > 0) | (weights < 0).any(axis=1) | ((weights > 0) & ~masks).any(axis=1)
        for row in np.flatnonzero(wrong)[:1]:
            raise self.refusal(obs[row])
        return weights / totals[:, None]


@compiled
def lowest(scores: np.ndarray, ties: int) -> int:
    """For a rule that put a score for each action in `turn.weights`: choose the lowest.

    `ties` is a value of TIES. Scores within rounding error of each other count as tied.
    """
    least = np.inf
    for a in range(len(scores)):
        least = min(least, scores[a])
    limit = least + 1e-12 * abs(least)
    chosen = -1
    if ties == _RANDOM:
        for a in range(len(scores)):
            scores[a] = scores[a] <= limit
        return MIXED
    for i in range(len(scores)):
        a = i if ties == _LAST else len(scores) - 1 - i
        chosen = a if scores[a] <= limit else chosen
    return chosen


@cache
def _choosing(choose: Kernel) -> Kernel:
    @compiled
    def choose_rows(obs: np.ndarray, p: Constants, q: Constants, turns: Turn, out: Any) -> None:
        for row in range(len(obs)):
            turn = Turn(turns.weights[row], turns.memory[row], turns.rng)
            out[row] = choose(obs[row], p, q, turn)

    return choose_rows


@cache
def _masking(allowed: Kernel) -> Kernel:
    @compiled
    def mask_rows(obs: np.ndarray, p: Constants, masks: np.ndarray) -> None:
        for row in range(len(obs)):
            for action in range(masks.shape[1]):
                masks[row, action] = allowed(obs[row], action, p)

    return mask_rows


def _as_state(system: System, obs: np.ndarray) -> np.ndarray:
    return np.require(obs, system.state_type, ["C", "W"])


def action_masks_at(system: System, obs: np.ndarray) -> np.ndarray:
    """Which actions are allowed at each row of checked observations."""
    masks = np.zeros((len(obs), len(system.actions)), bool)
    _masking(system.dynamics.allowed)(_as_state(system, obs), system.constants, masks)
    return masks


def read_observations(system: System, observation: Any) -> np.ndarray:
    """A user's observation, or rows of them, as checked rows."""
    low, high = system.bounds
    obs = np.asarray(observation, float)
    if obs.ndim not in (1, 2) or obs.shape[-1] != len(low):
        raise ValueError(f"an observation has {len(low)} entries; got shape {obs.shape}")
    if not ((obs >= low) & (obs <= high)).all():
        raise ValueError("the observation lies outside the observation space")
    return np.atleast_2d(obs)


class BadActionError(ValueError):
    """An action that is not a whole number in range."""


def read_actions(given: Any, rows: int, count: int) -> np.ndarray:
    """`given` as `rows` whole numbers below `count`."""
    try:
        actions = np.asarray(given)
    except ValueError:
        raise BadActionError(f"expected {rows} action(s), each a single number") from None
    if actions.shape != (rows,):
        raise BadActionError(f"expected {rows} action(s), each a single number: {actions.shape}")
    kind = actions.dtype.kind
    if kind in "iub":
        whole = actions.astype(np.int64)
        # Seen as unsigned, a negative number is a huge one.
        if whole.view(np.uint64).max(initial=0) < count:
            return whole
    good = np.isin(actions, np.arange(count)) if kind in "iuf" else np.zeros(rows, bool)
    if not good.all():
        wrong = actions[~good].tolist()[0]
        raise BadActionError(f"an action must be a whole number from 0 to {count - 1}: {wrong!r}")
    return actions.astype(np.int64)
