"""Average-cost TD on a finite region: Table 1 of Samúelsson and Hyytiä, "Applying Reinforcement
Learning to Basic Routing Problem", for any Markov system.

The learner sees every event. Whenever the state is in the region, the value of the last such state
moves towards cost - rate * time + the value of this one, so an excursion counts as one long step.
"""

import math
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from qgym.agents.afterstates import Scratch, afterstates_of
from qgym.agents.learned import Arrays, Learned, heuristic_rule
from qgym.agents.sampling import ROLLOUTS
from qgym.agents.settings import TabularSettings
from qgym.base.budget import charge
from qgym.base.compiler import Constants, Kernel, compiled
from qgym.base.streams import (
    CLOCKS,
    EVENTS,
    POLICY,
    below,
    exponential,
    seed_streams,
    uniform,
    weighted,
)
from qgym.engine.declaration import Declaration
from qgym.engine.index import RowIndex, slot_of
from qgym.engine.layout import Layout
from qgym.engine.markov import MarkovState, MarkovSystem, broken
from qgym.engine.policy import MIXED, Rule, Turn
from qgym.engine.system import BROKEN, DECIDE, REFUSED, UNBOUNDED, System

_MOST_STATES = 4_000_000


class RunningTotals(Layout):
    """The last state in the region, and the cost and time since then and over the run.

    `due` says that a decision comes next.
    """

    last: int
    cost: float
    time: float
    total_cost: float
    total_time: float
    due: bool


class Workspace(NamedTuple):
    rates: np.ndarray
    tally: np.ndarray
    afterstate: np.ndarray
    scratch: Scratch


class Table(NamedTuple):
    rows: np.ndarray
    slots: np.ndarray
    values: np.ndarray
    visits: np.ndarray
    running: np.ndarray


class Schedule(NamedTuple):
    """One round: the learning rate starts at `rate`, and shrinks by `factor` at each step."""

    steps: int
    rate: float
    factor: float
    exploration: float
    forgetting: float
    improve: bool
    sampled: bool


class Tabular:
    def __init__(
        self, system: System, settings: TabularSettings, heuristic: Rule, seed: int
    ) -> None:
        if not isinstance(system, MarkovSystem):
            name = type(system).__name__
            raise ValueError(f"tabular needs a Markov system, which {name} is not; try afterstate")
        self._system, self._settings, self._heuristic = system, settings, heuristic
        self._phases = [_phase(heuristic, change) for change in settings.changes or ()]
        index = RowIndex(len(system.observed))
        index.add(_region(system, settings))
        running = RunningTotals.zeros()
        running.last = -1
        values, visits = np.zeros(index.count), np.zeros(index.count, np.int64)
        self._table = Table(index.rows, index.slots, values, visits, running.flat)
        self._state = np.array([v.start for v in system.variables], np.int64)
        rng = seed_streams(seed, ROLLOUTS)
        self._turn = Turn(np.zeros(len(system.actions)), np.zeros(heuristic.memory), rng)

    def state(self) -> Arrays:
        table, turn = self._table, self._turn
        learned = {"values": table.values, "visits": table.visits, "running": table.running}
        return {**learned, "state": self._state, "memory": turn.memory, "rng": turn.rng}

    def restore(self, state: Arrays) -> None:
        for name, array in self.state().items():
            np.copyto(array, state[name], casting="no")
        if not -1 <= RunningTotals(self._table.running).last < len(self._table.values):
            raise ValueError("no such state")

    def learn(self, number: int) -> None:
        settings, progress = self._settings, number / self._settings.rounds
        phases = self._phases or [self._heuristic]
        heuristic = phases[number * len(phases) // settings.rounds]
        system = heuristic.system
        assert isinstance(system, MarkovSystem)
        schedule = Schedule(
            settings.round_steps,
            settings.learning_rate * math.exp(-settings.decay * progress),
            math.exp(-settings.decay / (settings.rounds * settings.round_steps)),
            # A learner that must track a changing system never stops exploring.
            settings.exploration * ((1 - progress) ** 2 if settings.decay else 1.0),
            settings.forgetting,
            settings.improve,
            not (settings.smooth or system.slotted),
        )
        after = afterstates_of(system)
        work = Workspace(
            rates=np.zeros(len(system.events)),
            tally=np.zeros(after.tallies),
            afterstate=np.zeros(after.size),
            scratch=after.scratch(),
        )
        learn = _td_kernel(system.declaration, after.after, heuristic.choose)
        p, q = system.constants, heuristic.constants
        charge(schedule.steps)
        status = learn(self._state, p, q, self._turn, self._table, schedule, work)
        if status == BROKEN:
            state = MarkovState.zeros(system.step_constants, dtype=np.int64)
            state.variables = self._state
            raise broken(system, state.flat)
        if status == REFUSED:
            raise heuristic.refusal(self._state[: len(system.observed)])

    def policy(self) -> Learned:
        table, system = self._table, self._system
        # Updates do not depend on the offset, so one subtraction here stands for the paper's (3).
        start = np.array([v.start for v in system.observed], np.int64)
        origin = table.slots[slot_of(table.rows, table.slots, start)]
        values = table.values - (table.values[origin] if origin >= 0 else 0.0)
        known = table.visits >= self._settings.least_visits
        arrays = {"states": table.rows[known], "values": values[known], "limits": system.bounds[1]}
        return Learned(system, "table", arrays, self._heuristic)


def _phase(heuristic: Rule, change: object) -> Rule:
    """The heuristic on the system with some parameters changed."""
    if not isinstance(change, Mapping):
        raise ValueError(f"changes must be a list of mappings of parameters, got {change!r}")
    before = heuristic.system
    system = before.replace(**change)
    if _signature(system) != _signature(before):
        raise ValueError(f"changes must leave the variables and actions as they are: {change}")
    return heuristic_rule(system, heuristic.name, heuristic.options)


def _signature(system: System) -> tuple[object, ...]:
    assert isinstance(system, MarkovSystem)
    return list(system.observed), list(system.actions), len(system.variables)


def _region(system: MarkovSystem, settings: TabularSettings) -> np.ndarray:
    low, high = system.bounds
    if settings.region is not None:
        if {len(state) for state in settings.region} != {len(low)}:
            raise ValueError(f"region must list states of {len(low)} entries each")
        states = np.array(settings.region)
        if not ((states >= low) & (states <= np.minimum(high, 2**30))).all():
            raise ValueError("region lists a state outside the observation space")
        return states
    unbounded = high >= UNBOUNDED
    if len(settings.box) not in (1, unbounded.sum()):
        raise ValueError(f"box needs one size, or one for each of {unbounded.sum()} queues")
    sizes = high - low + 1
    sizes[unbounded] = settings.box
    count = math.prod(int(size) for size in sizes)
    if count > _MOST_STATES:
        raise ValueError(
            f"the box has {count:,} states and tabular takes {_MOST_STATES:,}; "
            "give a smaller box or a region, or try afterstate"
        )
    return np.indices(sizes.astype(int), np.int32).reshape(len(sizes), -1).T + low.astype(np.int32)


@compiled
def _update(table: Table, row: int, rate: float, forgetting: float) -> None:
    running, values = RunningTotals(table.running), table.values
    running.total_time = forgetting * running.total_time + running.time
    running.total_cost = forgetting * running.total_cost + running.cost
    last = running.last
    if last >= 0 and running.total_time > 0:
        excess = running.cost - running.time * running.total_cost / running.total_time
        values[last] += rate * (excess + values[row] - values[last])
        table.visits[last] += 1
    running.last, running.cost, running.time = row, 0.0, 0.0


@cache
def _td_kernel(declaration: Declaration, after: Kernel, heuristic: Kernel) -> Kernel:
    rates, fire, act, accrue, allowed, *_ = declaration

    @compiled
    def greedy(
        obs: np.ndarray, p: Constants, turn: Turn, table: Table, work: Workspace, explore: bool
    ) -> int:
        """The best action or a random one, with ties at random; -1 if one leaves the region."""
        best, least, tied = -1, np.inf, 0
        for action in range(len(turn.weights)):
            if allowed(obs, action, p):
                value = after(obs, action, p, work.afterstate, work.scratch)
                row = table.slots[slot_of(table.rows, table.slots, work.afterstate)]
                if row < 0:
                    return -1
                value = 0.0 if explore else value + table.values[row]
                if value < least:
                    best, least, tied = action, value, 1
                elif value == least:
                    tied += 1
                    best = action if below(turn.rng, POLICY, tied) == 0 else best
        return best

    @compiled
    def learn(
        s: np.ndarray,
        p: Constants,
        q: Constants,
        turn: Turn,
        table: Table,
        schedule: Schedule,
        work: Workspace,
    ) -> int:
        event_rates, tally = work.rates, work.tally
        obs, running, rate = s[: table.rows.shape[1]], RunningTotals(table.running), schedule.rate
        for _ in range(schedule.steps):
            tally[0] = 0.0
            if not running.due:
                rates(s, p, event_rates)
                total = 0.0
                for event in range(len(event_rates)):
                    total += event_rates[event] if event_rates[event] >= 0 else np.nan
                if not 0.0 < total < np.inf:
                    return BROKEN
                dt = (exponential(turn.rng, CLOCKS) if schedule.sampled else 1.0) / total
                accrue(s, p, dt, tally)
                running.time += dt
                running.due = fire(s, weighted(turn.rng, EVENTS, event_rates), p, tally)
            if running.due:
                action = -1
                if schedule.improve:
                    explore = uniform(turn.rng, POLICY) < schedule.exploration
                    action = greedy(obs, p, turn, table, work, explore)
                if action < 0:
                    action = heuristic(obs, p, q, turn)
                    if action == MIXED:
                        action = weighted(turn.rng, POLICY, turn.weights)
                    if not (0 <= action < len(turn.weights) and allowed(obs, action, p)):
                        return REFUSED
                running.due = act(s, action, p, tally)
            running.cost += tally[0]
            row = table.slots[slot_of(table.rows, table.slots, obs)]
            if row >= 0:
                _update(table, row, rate, schedule.forgetting)
            rate *= schedule.factor
        return DECIDE

    return learn
