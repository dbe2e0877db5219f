"""What the two steps of `network` share: the uniformised clock, the state and the totals.

Each pool and each arrival stream has a slot as wide as its highest rate. A tick draws one uniform
number, which gives a slot and a *level* within it. The tick is an event if the level is below the
present rate. The level then also settles the next phase and the route. So every policy uses the
same number at the same tick, and paired runs stay in step.

Under preemption a choice holds until the next event, and matters only if the server's slot is
drawn before that. So it is asked for only then, before the outcome of the tick is known. That is
the same as asking after every event, unless the policy has a memory and services have hidden
phases: being asked without a completion hints at the phase. An `eager` state therefore asks every
server after every event.
"""

from typing import Any

import numpy as np

from qgym.base.compiler import Constants, compiled
from qgym.base.streams import EVENTS, uniform
from qgym.engine.layout import array
from qgym.engine.system import ENDED, Totals
from qgym.systems.scheduling.networks.choices import Allocation

TICKS_PER_STEP = 10_000


class State(Allocation):
    # Within the schedule of arrival rates. It is observed if there is one.
    time: float
    due: bool
    # Whether holding times are drawn, or replaced by their means.
    sampled: bool
    eager: bool
    clock: float
    # A run of finite horizon ends at this time, or after this many more events.
    end_time: float
    events_left: float
    # A choice is current while its entry of `chosen_at` equals `changes`.
    changes: float
    population: float
    cost_rate: float
    # The level of the tick that waits for a choice, and the next group to ask without a tick.
    level: float
    next_group: int
    chosen_at: np.ndarray = array("servers")
    counted_until: np.ndarray = array("classes")
    gap_phases: np.ndarray = array("classes")


class NetworkTotals(Totals):
    """A class's job time is added when its number of jobs changes.

    Each phase that ends adds its mean length to `busy_time`, which has the right expectation.
    """

    events: float
    departures: float
    abandonments: float
    job_time: float
    class_job_time: np.ndarray = array("classes")
    busy_time: np.ndarray = array("servers")


def alias_table(widths: np.ndarray) -> dict[str, Any]:
    """Walker's alias method, for `draw_tick`. Each cell is split between two pieces of slots."""
    count, total = len(widths), widths.sum()
    cell, left = total / count, widths.astype(float)
    splits, slots, shifts = np.ones(count), np.arange(count).repeat(2), np.zeros(2 * count)
    small, large = (np.flatnonzero(side).tolist() for side in (left < cell, left >= cell))
    while small and large:
        own, other = small.pop(), large[-1]
        splits[own] = (own + left[own] / cell) / count
        # A slot gives its pieces away from the top, and keeps the lowest for its own cell.
        left[other] -= cell - left[own]
        slots[2 * own + 1] = other
        shifts[2 * own + 1] = left[other] - splits[own] * total
        if left[other] < cell:
            small.append(large.pop())
    shifts[::2] = -cell * np.arange(count)
    return {
        "tick_rate": total,
        "mean_tick": 1 / total,
        "cell_splits": splits,
        "piece_slots": slots.astype(np.uint32),
        "piece_shifts": shifts,
    }


@compiled
def draw_tick(rng: np.ndarray, p: Constants) -> tuple[int, float]:
    """A slot, and a level that is uniform within its width."""
    chance = uniform(rng, EVENTS)
    # Unsigned indices spare compiled code its check for negative ones.
    cell = np.uint32(np.int64(chance * p.slots))
    piece = np.uint32(2 * cell + (chance >= p.cell_splits[cell]))
    return p.piece_slots[piece], abs(chance * p.tick_rate + p.piece_shifts[piece])


@compiled
def pass_time(s: State, totals: NetworkTotals, dt: float) -> None:
    s.clock += dt
    totals.span += dt
    totals.time += dt
    totals.cost += s.cost_rate * dt
    totals.job_time += s.population * dt


@compiled
def add_jobs(s: State, totals: NetworkTotals, k: int, count: float, p: Constants) -> None:
    totals.class_job_time[k] += s.jobs[k] * (s.clock - s.counted_until[k])
    s.counted_until[k] = s.clock
    s.jobs[k] += count
    s.population += count
    # Rounding errors end with each busy period.
    s.cost_rate = (s.cost_rate + count * p.holding[k]) * (s.population > 0)


@compiled
def count_event(s: State, totals: NetworkTotals) -> None:
    s.changes += 1
    s.events_left -= 1
    totals.events += 1


@compiled
def route(k: int, chance: float, p: Constants) -> int:
    """The class that a job of class `k` joins next, or EXIT."""
    r = p.first_route[k]
    while chance >= p.route_ends[r]:
        r = np.uint32(r + 1)
    return p.onward[r]


@compiled
def end_run(s: State, totals: NetworkTotals, p: Constants) -> int:
    for k in range(p.classes):
        add_jobs(s, totals, k, 0.0, p)
    return ENDED
