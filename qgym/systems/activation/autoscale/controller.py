"""What the compiled controllers share: actions from replica counts, and sliding windows."""

from collections.abc import Callable
from functools import cache

import numpy as np

from qgym.base.compiler import Constants, Kernel, compiled
from qgym.engine.layout import Layout, array
from qgym.engine.policy import Turn
from qgym.systems.activation.autoscale.step import replicas_after, standby_action
from qgym.systems.activation.autoscale.store import Observation

# In place of a replica count: the `standby` action.
STANDBY = -1.0
# Rounding error must not add a replica, or move a time into the previous period.
EPSILON = 1e-9


def compile_controller(get_replicas: Callable[..., float]) -> Kernel:
    """The rule whose action comes nearest to get_replicas(observation, p, q, memory)."""
    kernel = compiled(get_replicas)

    @compiled
    def choose(flat: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        obs = Observation(flat)
        if obs.elapsed == 0:
            # Only a run's first decision has elapsed == 0.
            for i in range(len(turn.memory)):
                turn.memory[i] = 0.0
        return _find_nearest_action(kernel(obs, p, q, turn.memory), obs.desired, p)

    return choose


@cache
def add_overload_guard(choose: Kernel) -> Kernel:
    """`choose`, with its replica count raised where it would leave the pool overloaded."""

    @compiled
    def choose_guarded(flat: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
        obs, action = Observation(flat), choose(flat, p, q.rule, turn)
        if not 0 <= action <= standby_action(p):
            return action
        requested = replicas_after(obs.desired, action, p)
        busy_replicas = max(obs.in_service / p.slots, obs.utilisation * obs.ready)
        backlog_replicas = obs.queued * q.replicas_per_queued
        needed = round_up(busy_replicas + backlog_replicas)
        if backlog_replicas > max(requested, 1.0):
            minimum = max(needed, obs.desired)
        else:
            minimum = min(needed, obs.desired) if q.hold_busy_replicas else 0.0
        return _find_nearest_action(minimum, obs.desired, p) if minimum > requested else action

    return choose_guarded


@compiled
def _find_nearest_action(replicas: float, desired: float, p: Constants) -> int:
    if replicas == STANDBY:
        return standby_action(p)
    count = min(replicas, p.max_replicas) if replicas > 0 else 0.0
    if not p.relative:
        return int(count)
    best_action, best_distance = 0, np.inf
    for action in range(standby_action(p)):
        distance = abs(replicas_after(desired, action, p) - count)
        if distance < best_distance:
            best_action, best_distance = action, distance
    return best_action


@compiled
def round_up(x: float) -> float:
    return np.ceil(x * (1 - EPSILON))


@compiled
def get_initial_replicas(obs: Observation, replicas: float) -> float:
    """A run's first decision. If the observation shows no load, it keeps the pool."""
    return round_up(replicas) if obs.mean_concurrency > 0 else obs.desired


class Window(Layout):
    """The candidates for a sliding window's maximum, in a ring buffer, highest first."""

    calls: int
    first: int
    end: int
    entries: np.ndarray = array(..., 2)


def get_window_size(length: int) -> int:
    return Window.length() + 2 * length


@compiled
def update_window_max(memory: np.ndarray, value: float) -> float:
    """Add a value to a window and return the window's maximum, in amortised constant time."""
    w = Window(memory)
    entries, length = w.entries, len(w.entries)
    if w.first < w.end and entries[w.first % length, 0] <= w.calls - length:
        w.first += 1
    while w.first < w.end and entries[(w.end - 1) % length, 1] <= value:
        w.end -= 1
    entries[w.end % length, 0], entries[w.end % length, 1] = w.calls, value
    w.end += 1
    w.calls += 1
    return entries[w.first % length, 1]
