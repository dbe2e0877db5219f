"""A policy that looks its action up."""

from functools import cache

import numpy as np

from qgym.base.compiler import Constants, Kernel, compiled, pack
from qgym.engine.baselines import fallback_rule
from qgym.engine.index import RowIndex, slot_of
from qgym.engine.policy import MIXED, Rule, Turn, read_actions
from qgym.engine.system import System


class Table(Rule):
    """An action for each listed whole-number observation.

    Elsewhere the rule `outside` acts: by default the system's fallback, or else the first allowed
    action.
    """

    def __init__(
        self,
        system: System,
        observations: np.ndarray,
        actions: np.ndarray,
        outside: Rule | None = None,
    ) -> None:
        index = RowIndex(len(system.observed))
        if observations.shape != (len(actions), len(system.observed)):
            raise ValueError(f"a table needs rows of {len(system.observed)} and an action for each")
        rows = index.add(observations)
        self.observations = index.rows
        self.actions = np.zeros(index.count, np.int32)
        if len(actions):
            self.actions[rows] = read_actions(actions, len(actions), len(system.actions))
        self.outside = outside or fallback_rule(system) or first_allowed(system)
        constants = pack(
            rows=self.observations,
            slots=index.slots,
            actions=self.actions,
            outside=self.outside.constants,
        )
        choose = _looking_up(self.outside.choose)
        super().__init__(system, choose, constants, memory=self.outside.memory)


@cache
def _looking_up(outside: Kernel) -> Kernel:
    @compiled
    def look_up(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        row = q.slots[slot_of(q.rows, q.slots, obs)]
        return int(q.actions[row]) if row >= 0 else outside(obs, p, q.outside, turn)

    return look_up


class RandomisedTable(Rule):
    """For each listed observation, a weight for each action. Elsewhere the rule `outside` acts."""

    def __init__(self, outside: Rule, observations: np.ndarray, weights: np.ndarray) -> None:
        index = RowIndex(len(outside.system.observed))
        rows = index.add(observations)
        chances = np.zeros((index.count, weights.shape[1]))
        chances[rows] = weights / weights.sum(axis=1, keepdims=True)
        self.observations, self.chances, self.outside = index.rows, chances, outside
        constants = pack(
            rows=index.rows,
            slots=index.slots,
            actions=np.where(chances.max(axis=1) < 1, MIXED, chances.argmax(axis=1)),
            chances=chances,
            outside=outside.constants,
        )
        super().__init__(outside.system, _drawing(outside.choose), constants, memory=outside.memory)


@cache
def _drawing(outside: Kernel) -> Kernel:
    @compiled
    def draw(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        row = q.slots[slot_of(q.rows, q.slots, obs)]
        if row < 0:
            return outside(obs, p, q.outside, turn)
        if q.actions[row] == MIXED:
            for action in range(len(turn.weights)):
                turn.weights[action] = q.chances[row, action]
        return int(q.actions[row])

    return draw


def first_allowed(system: System) -> Rule:
    return Rule(system, _taking_first(system.dynamics.allowed))


@cache
def _taking_first(allowed: Kernel) -> Kernel:
    @compiled
    def take_first(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        for action in range(len(turn.weights)):
            if allowed(obs, action, p):
                return action
        return 0

    return take_first


class NearestEntry(Rule):
    """What the table does at the observation scaled down until no entry is beyond `reach`.

    Scaling keeps the queues' proportions. Entries with an infinite reach stay as they are.
    """

    def __init__(self, table: Table, reach: np.ndarray) -> None:
        self.reach = reach
        choose = _scaling_down(table.choose, table.system.dynamics.allowed)
        super().__init__(table.system, choose, pack(table=table.constants, reach=reach))


@cache
def _scaling_down(look_up: Kernel, allowed: Kernel) -> Kernel:
    take_first = _taking_first(allowed)

    @compiled(allocates=True, inline=False)
    def scale_down(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        shrink, scaled = 1.0, obs.copy()
        for i in range(len(obs)):
            shrink = max(shrink, abs(obs[i]) / q.reach[i])
        for i in range(len(obs)):
            if q.reach[i] < np.inf:
                scaled[i] = np.sign(obs[i]) * np.ceil(abs(obs[i]) / shrink - 1e-9)
        action = look_up(scaled, p, q.table, turn)
        return action if allowed(obs, action, p) else take_first(obs, p, q, turn)

    return scale_down
