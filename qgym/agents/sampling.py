"""Experience in pairs: each decision is also played with another action.

Both use common random numbers, so their difference has little noise and shows what the action did.
"""

from typing import NamedTuple

import numpy as np

from qgym.agents.learned import Arrays
from qgym.base.compiler import compiled
from qgym.base.streams import POLICY, below, seed_streams, uniform
from qgym.engine.batch import RESTART, SKIP, STATUS, Batch
from qgym.engine.policy import Policy
from qgym.engine.states import enlarged_to, has_whole_observations
from qgym.engine.system import COST, ENDED, SPAN, UNBOUNDED, WAITING, System

# Training draws from branches of its seed that no evaluation uses.
PAIRS, EXPLORATION, ROLLOUTS, WEIGHTS = range(10_000, 10_004)
WARM_UP = 1000
_LONGEST_STAGGER = 20_000
_READINGS = 10
# An exploring copy repeats its action with this probability, and so reaches unusual states.
_STICKINESS = 0.6
_NOT_EXPLORING = -1
# The two sides of a pair: the policy's action, and another allowed one.
TAKEN, OTHER = 0, 1


class Pairs(NamedTuple):
    """Decisions at `obs`. The other arrays have a first axis for TAKEN and OTHER."""

    obs: np.ndarray
    actions: np.ndarray
    costs: np.ndarray
    spans: np.ndarray
    next_obs: np.ndarray
    next_actions: np.ndarray


class Copies(Batch):
    """A seeded batch for training, which a checkpoint can hold."""

    def __init__(
        self, system: System, count: int, seed: int, branch: int, smooth: bool = True
    ) -> None:
        super().__init__(system, count, smooth)
        for row in range(count):
            self.seed(row, seed, branch, row)
        self.restart()

    def ended(self) -> np.ndarray:
        status = self.outcome[:, STATUS]
        return (status == ENDED) | (status == WAITING)

    def choices(self, policy: Policy) -> np.ndarray:
        # A copy that has ended may have no allowed action, and its choice is never played.
        return np.maximum(policy.decide(self.obs, self.masks), 0)

    def warm_up(self, policy: Policy) -> np.ndarray:
        """Bring the copies to their steady state, or spread them along a finite run.

        Returns their observations at some steps of its second half.
        """
        steps, count = WARM_UP, len(self.obs)
        if self.system.finite:
            steps = 1
            while steps < _LONGEST_STAGGER and not self.ended().any():
                self.advance(self.choices(policy))
                steps += 1
        starts = np.random.default_rng(0).permutation(count) * steps // count
        due, readings = set(np.linspace(steps - 1, steps // 2, _READINGS, dtype=int).tolist()), []
        for step in range(steps):
            anew = self.ended() | (self.system.finite & (starts == step))
            self.advance(np.where(anew, RESTART, self.choices(policy)))
            if step in due:
                readings.append(self.obs.copy())
        self.restart(self.ended())
        return np.concatenate(readings)

    def refresh(self, number: int, one_in: int = 32) -> None:
        """Send some copies back to the start: a policy must also find its way from there."""
        if not self.system.finite:
            self.restart((np.arange(len(self.obs)) + number) % one_in == 0)

    def state(self) -> Arrays:
        return {"states": self._states, "rng": self.rng, "obs": self.obs, "masks": self.masks}

    def restore(self, state: Arrays) -> None:
        self._states = enlarged_to(self.system, self._states, state["states"].shape[-1])
        for name, array in self.state().items():
            np.copyto(array, state[name], casting="no")


class PairedCopies(Copies):
    """`count` copies that follow a policy, and as many that take the other action beside them."""

    def __init__(self, system: System, count: int, seed: int) -> None:
        super().__init__(system, 2 * count, seed, PAIRS)
        self._exploration_rng = seed_streams(seed, EXPLORATION)
        # The sticky action that each exploring copy repeats.
        self._sticky = np.full(count, _NOT_EXPLORING, np.int64)
        self._exploration_limits: np.ndarray | None = None

    def state(self) -> Arrays:
        """The keys are those of the checkpoint format."""
        return {**super().state(), "dice": self._exploration_rng, "urges": self._sticky}

    def within(self, limits: np.ndarray) -> np.ndarray:
        """For each copy that follows the policy, whether no entry is above its limit."""
        return np.all(self.obs[: len(self._sticky)] <= limits, axis=1)

    def confine(self, limits: np.ndarray) -> None:
        """From now on a copy starts to explore only within `limits`. Those beyond start again."""
        self._exploration_limits = limits
        self.restart(np.tile(~self.within(limits), 2))

    def sample(self, policy: Policy, decisions: int, exploration: float) -> Pairs:
        count, size = len(self._sticky), self.obs.shape[1]
        steps = -(-decisions // count)
        obs, next_obs = np.empty((steps, count, size)), np.empty((2, steps, count, size))
        played, following = np.empty((2, 2, steps, count), np.int64)
        outcomes = np.empty((2, steps, count, self.outcome.shape[1]))
        actions, chances = self.choices(policy), np.full(count, float(exploration))
        for step in range(steps):
            obs[step] = self.obs[:count]
            _pair_up(
                self._states, self.rng, self.masks, actions, self._sticky, self._exploration_rng
            )
            played[:, step] = actions.reshape(2, count)
            self.advance(actions)
            actions = self.choices(policy)
            next_obs[:, step] = self.obs.reshape(2, count, size)
            following[:, step] = actions.reshape(2, count)
            outcomes[:, step] = self.outcome.reshape(2, count, -1)
            over = self.ended()
            copies = self._states, self.rng, self.obs, self.masks, actions
            if self._exploration_limits is not None:
                chances = exploration * self.within(self._exploration_limits)
            _explore(copies, played[OTHER, step], self._sticky, self._exploration_rng, chances)
            if over.any():
                over = np.tile(over.reshape(2, count).any(axis=0), 2)
                self.advance(np.where(over, RESTART, SKIP))
                actions = self.choices(policy)
        status = outcomes[..., STATUS]
        complete = ((status != ENDED) & (status != WAITING)).all(axis=0)
        if not complete.any():
            raise ValueError("the system's runs end before a second decision: nothing to learn")
        parts = played, outcomes[..., COST], outcomes[..., SPAN], next_obs, following
        if complete.all():
            flat = (part.reshape(2, steps * count, *part.shape[3:]) for part in parts)
            return Pairs(obs.reshape(-1, size), *flat)
        return Pairs(obs[complete], *(part[:, complete] for part in parts))


@compiled
def _copy_row(array: np.ndarray, source: int, target: int) -> None:
    for i in range(array.shape[1]):
        array[target, i] = array[source, i]


@compiled
def _pair_up(
    states: np.ndarray,
    rng: np.ndarray,
    masks: np.ndarray,
    actions: np.ndarray,
    sticky: np.ndarray,
    exploration_rng: np.ndarray,
) -> None:
    """Make the second half of the copies equal to the first, and draw their other actions."""
    count = len(sticky)
    for row in range(count):
        _copy_row(states, row, count + row)
        _copy_row(masks, row, count + row)
        for stream in range(rng.shape[1]):
            for i in range(rng.shape[2]):
                rng[count + row, stream, i] = rng[row, stream, i]
        # Reservoir sampling among the other allowed actions.
        other, seen = actions[row], 0
        for action in range(masks.shape[1]):
            if masks[row, action] and action != actions[row]:
                seen += 1
                if seen == 1 or below(exploration_rng, POLICY, seen) == 0:
                    other = action
        if (
            sticky[row] != _NOT_EXPLORING
            and sticky[row] != actions[row]
            and masks[row, sticky[row]]
        ):
            other = sticky[row]
        actions[count + row] = other
        if sticky[row] != other:
            sticky[row] = _NOT_EXPLORING


@compiled
def _explore(
    copies: tuple,
    other_actions: np.ndarray,
    sticky: np.ndarray,
    exploration_rng: np.ndarray,
    chances: np.ndarray,
) -> None:
    """Let some copies carry on from the other action."""
    states, rng, obs, masks, actions = copies
    count = len(sticky)
    for row in range(count):
        if sticky[row] == _NOT_EXPLORING and uniform(exploration_rng, POLICY) < chances[row]:
            sticky[row] = other_actions[row]
        if sticky[row] != _NOT_EXPLORING:
            _copy_row(states, count + row, row)
            _copy_row(obs, count + row, row)
            _copy_row(masks, count + row, row)
            for stream in range(rng.shape[1]):
                for i in range(rng.shape[2]):
                    rng[row, stream, i] = rng[count + row, stream, i]
            actions[row] = actions[count + row]
        if sticky[row] == _NOT_EXPLORING or uniform(exploration_rng, POLICY) > _STICKINESS:
            sticky[row] = _NOT_EXPLORING


def widened(system: System, limits: np.ndarray | None, obs: np.ndarray) -> np.ndarray:
    """The box in which a learner may decide, after it has also seen `obs`.

    An unbounded variable's limit moves towards a point just beyond its 99.9% quantile, quickly
    upwards and slowly downwards. A bounded variable keeps its complete range.
    """
    low, high = system.bounds
    low = np.where(low > -UNBOUNDED, low, obs.min(axis=0))
    edge = low + 1.1 * (np.quantile(obs[::4], 0.999, axis=0) - low)
    edge += has_whole_observations(system)
    if limits is not None:
        edge = limits + np.where(edge > limits, 0.5, 0.03) * (edge - limits)
    return np.where(high < UNBOUNDED, high, edge)
