"""The optimum of `deadline` for two servers, by relative value iteration on a grid of backlogs.

U(x) is the value just after a job has joined. Both backlogs fall at the same rate, so

    U(x) = exp(-arrival_rate step) U(x - step) + P(an arrival within step) V(x - lag step),

where V is the value of the best choice for the job that arrives, and `lag` its mean time of arrival
as a share of the step. Costs jump at the deadlines, and V is taken between the nodes, so the error
is of second order in the step if that divides the deadlines.

A violation costs the same however late the job is, so it can pay to abandon a server to an endless
queue. The search is therefore over policies that keep each backlog below `max_backlog` while the
other has room, all of which are stable. That limit grows until the cost stops falling.
"""

import math
from typing import Annotated, Any

import numpy as np

from qgym.base.compiler import Constants, compiled, pack
from qgym.base.limits import MAX_STATES, TooLargeError
from qgym.base.memo import remembered
from qgym.base.progress import track
from qgym.base.settings import Need, Positive, Settings
from qgym.engine.layout import Layout, array
from qgym.engine.optimum import (
    GRID_ROWS,
    Optimum,
    Stored,
    all_combinations,
    misfit,
    stored_array,
    stored_number,
)
from qgym.engine.policy import Rule, Turn
from qgym.systems.dispatching.deadline.dynamics import Observation, own_cost
from qgym.systems.dispatching.deadline.model import DeadlineModel
from qgym.systems.dispatching.deadline.rules import lowest_then_shortest
from qgym.systems.dispatching.weights import band_means
from qgym.workload import Deterministic

# Observed weights enter the values in this many bands; the policy uses the weight itself.
_WEIGHT_BANDS = 16
# Updates of one job type at one node: in a call to compiled code, and in a whole solution.
_WORK_PER_CALL, _MOST_WORK = 1e7, 1e10
# A wider limit is not tried after this much work.
_WORK_WORTH_DOUBLING = 1e9
# The default step is widened to keep each axis below this.
_DEFAULT_NODES = 400


class Grid(Settings):
    """`tolerance` is relative. `step` is by default a quarter of the shorter service, or more."""

    step: Positive | None = None
    max_backlog: Positive | None = None
    tolerance: Annotated[float, Need("between 1e-8 and 0.1", lambda x: 1e-8 <= x <= 0.1)] = 0.01
    max_states: Annotated[
        int, Need(f"between 1 and {MAX_STATES:,}", lambda n: 1 <= n <= MAX_STATES)
    ] = 1_000_000


class _Scratch(Layout):
    # The value of joining each server, at the nodes of this row of the grid and of the one before.
    rows: np.ndarray = array(2, 2, "nodes")
    # The same at the mean time of arrival, and the mean value of the better choice.
    joining: np.ndarray = array(2, "nodes")
    best: np.ndarray = array("nodes")


def _problem(system: DeadlineModel, step: float, nodes: int) -> Constants:
    p = system.constants
    arrivals, top = p.arrival_rate * step, (nodes - 1) * step
    lag = 1 / arrivals - 1 / math.expm1(min(arrivals, 700))
    backlogs = np.arange(nodes) * step
    chances, costs = [], []
    for j, weight in enumerate(system.class_weights()):
        # The share of the step below each node in which each deadline is missed.
        limits = (p.deadlines[j] - p.lead[:, None])[:, None, :]
        missed = np.clip((backlogs[:, None] - limits) / step, 0, 1)
        missed[:, 0] = limits[:, 0] < 0
        seen = p.shows_weight and not isinstance(weight, Deterministic)
        means = band_means(weight, _WEIGHT_BANDS if seen else 1)
        waiting = p.waiting_cost * np.maximum(backlogs - lag * step, 0)
        costs += [mean * missed @ p.costs[j] + waiting for mean in means]
        chances += [p.shares[j] / len(means)] * len(means)
    # Work pushed over the edge keeps every job late, and waiting, for as long as it takes to clear.
    clearing = 1 / (system.capacity - p.arrival_rate)
    late = p.arrival_rate * (p.shares * p.mean_weights) @ p.costs.sum(axis=1)
    price = clearing * (late + p.waiting_cost * system.capacity * (top + clearing))
    reached = np.arange(nodes) + p.service_times[:, None] / step
    over = np.maximum(reached - (nodes - 1), 0) * step / p.service_times[:, None]
    reached = np.minimum(reached, nodes - 1)
    below = np.minimum(reached.astype(np.uint32), nodes - 2)
    return pack(
        nodes=nodes,
        chances=chances,
        costs=costs,
        below=below,
        above=reached - below,
        surcharge=price * over,
        full=over > 1e-9,
        lag=lag,
        no_arrival=math.exp(-arrivals),
    )


@compiled
def _sweep(g: Constants, old: np.ndarray, new: np.ndarray, flat: np.ndarray) -> None:
    """One step of value iteration, which looks one job further ahead."""
    scratch = _Scratch(flat, g)
    nodes, rows, joining, best = len(old), scratch.rows, scratch.joining, scratch.best
    for i in range(nodes):
        now, before = rows[i % 2], rows[max(i - 1, 0) % 2]
        low, high, share = old[g.below[0, i]], old[g.below[0, i] + 1], g.above[0, i]
        for j in range(nodes):
            now[0, j] = low[j] + share * (high[j] - low[j]) + g.surcharge[0, i]
            left, right = old[i, g.below[1, j]], old[i, g.below[1, j] + 1]
            now[1, j] = left + g.above[1, j] * (right - left) + g.surcharge[1, j]
        for j in range(nodes):
            k = max(j - 1, 0)
            first = now[0, j] + g.lag * (before[0, k] - now[0, j])
            second = now[1, j] + g.lag * (before[1, k] - now[1, j])
            joining[0, j] = np.inf if g.full[0, i] > g.full[1, j] else first
            joining[1, j] = np.inf if g.full[1, j] > g.full[0, i] else second
            best[j] = 0.0
        for kind in range(len(g.chances)):
            chance, cost = g.chances[kind], g.costs[kind, 0, i]
            for j in range(nodes):
                best[j] += chance * min(cost + joining[0, j], g.costs[kind, 1, j] + joining[1, j])
        if i == 0:
            new[0, 0] = best[0]
        for j in range(i == 0, nodes):
            new[i, j] = best[j] + g.no_arrival * (new[max(i - 1, 0), max(j - 1, 0)] - best[j])


def _iterate(g: Constants, values: np.ndarray, tolerance: float) -> tuple[Any, float, float]:
    """The values, the cost per job, and the work that it took."""
    other, scratch = np.empty_like(values), _Scratch.zeros(g).flat
    each, work = values.size * (2 + len(g.chances)), 0.0
    while True:
        for _ in range(int(np.clip(_WORK_PER_CALL / each, 2, 50))):
            values -= values[0, 0]
            _sweep(g, values, other, scratch)
            values, other, work = other, values, work + each
        rise = values - other
        low, high = float(rise.min()), float(rise.max())
        # Odoni's bounds. Rounding in the largest values sets a floor to their distance.
        if high - low <= max(tolerance * low, 1e-13 * np.abs(values).max()):
            return values - values[0, 0], float(np.clip(rise[0, 0], low, high)), work
        if work > _MOST_WORK:
            raise TooLargeError(
                f"the grid's cost is still between {low:.6g} and {high:.6g}; try a larger step"
            )


def _solve(
    system: DeadlineModel, grid: Grid, step: float, top: float
) -> tuple[np.ndarray, float, float]:
    nodes = math.ceil(min(top / step, MAX_STATES) - 1e-9) + 1
    if nodes**2 > grid.max_states:
        raise TooLargeError(
            f"a grid of step {step:g} up to a backlog of {top:g} has more than "
            f"{grid.max_states:,} states"
        )
    return _iterate(_problem(system, step, nodes), np.zeros((nodes, nodes)), grid.tolerance / 4)


def _ample_backlog(system: DeadlineModel, grid: Grid, top: float) -> float:
    """A limit beyond which less than the tolerance is left to save, found on the coarsest grid."""
    step, saved = min(system.service_times), math.nan
    _, cost, _ = _solve(system, grid, step, top)
    while True:
        _, wider, work = _solve(system, grid, step, 2 * top)
        if cost <= wider * (1 + grid.tolerance):
            return top
        # The savings of successive doublings shrink at least geometrically.
        fall, saved = (cost - wider) / saved, cost - wider
        top, cost = 2 * top, wider
        if saved * fall <= grid.tolerance * cost * (1 - fall):
            return top
        if work > _WORK_WORTH_DOUBLING:
            raise TooLargeError(
                f"the cost still fell by {saved / (cost + saved):.0%} when the longest backlog was "
                f"doubled to {top:g}; set max_backlog, or give the system a waiting_cost"
            )


@remembered(maxsize=8)
def grid_optimum(system: DeadlineModel, grid: Grid) -> Optimum:
    if (servers := len(system.service_times)) != 2:
        raise TooLargeError(f"the grid optimum is for two servers, not {servers}")
    shortest, longest = sorted(system.service_times)
    least = float(system.constants.deadlines.max()) + longest
    if (grid.step or shortest) > shortest:
        raise ValueError(f"step must not exceed the shorter service time, {shortest:g}")
    if (grid.max_backlog or least) < least:
        raise ValueError(f"max_backlog must be at least a deadline plus a service, {least:g}")
    with track("solving"):
        top = grid.max_backlog or _ample_backlog(system, grid, least + 3 * longest)
        parts = next((n for n in (4, 2) if n * top / shortest < _DEFAULT_NODES), 1)
        step = grid.step or shortest / parts
        values, cost, _ = _solve(system, grid, step, top)
    top = (len(values) - 1) * step
    rule = greedy_rule(system, {"values": values, "step": step})
    details = {"step": step, "max_backlog": top, "states": values.size, "grid_cost": cost}
    return Optimum(rule, kind="grid", details=details)


def greedy_rule(system: DeadlineModel, stored: Stored) -> Rule:
    values, step = stored_array(stored, "values", None, None), stored_number(stored, "step")
    if not (step and len(values) == values.shape[1] > 1 and len(system.service_times) == 2):
        raise misfit("values")
    constants = pack(values=values.astype(float), step=step, top=(len(values) - 1) * step)
    rule = Rule(system, _greedy, constants, stable=True)
    rule.stored = stored
    return rule


def grid_states(system: DeadlineModel, stored: Stored) -> dict[str, np.ndarray]:
    """The nodes, or every few of them, with each class and the bands of an observed weight."""
    axes, weights = {}, system.class_weights()
    if len(weights) > 1:
        axes["job_class"] = np.arange(len(weights))
    if system.constants.shows_weight:
        axes["weight"] = np.unique([band_means(weight, _WEIGHT_BANDS // 2) for weight in weights])
    nodes, jobs = len(stored["values"]), math.prod(map(len, axes.values()))
    stride = math.ceil(nodes / math.sqrt(GRID_ROWS / jobs))
    backlogs = float(stored["step"]) * np.arange(0, nodes, stride)
    return all_combinations(backlog_0=backlogs, backlog_1=backlogs, **axes)


@compiled
def _interpolate(values: np.ndarray, x: float, y: float) -> float:
    i, j = min(int(x), len(values) - 2), min(int(y), len(values) - 2)
    low = values[i, j] + (y - j) * (values[i, j + 1] - values[i, j])
    high = values[i + 1, j] + (y - j) * (values[i + 1, j + 1] - values[i + 1, j])
    return low + (x - i) * (high - low)


@compiled
def _greedy(obs: np.ndarray, p: Constants, q: Constants, turn: Turn) -> int:
    backlogs = Observation(obs, p).backlogs
    for i in range(2):
        x, y = (
            backlogs[0] + p.service_times[0] * (i == 0),
            backlogs[1] + p.service_times[1] * (i == 1),
        )
        turn.weights[i] = np.inf
        if backlogs[i] + p.service_times[i] <= q.top:
            later = _interpolate(q.values, min(x, q.top) / q.step, min(y, q.top) / q.step)
            turn.weights[i] = own_cost(obs, i, p) + later
    return lowest_then_shortest(turn.weights, backlogs)
